"""Drawing a step without `shared`, each of whose subsets has a posterior of its own."""
