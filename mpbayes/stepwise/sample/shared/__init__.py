"""Drawing a step with `shared`, whose subsets have one posterior together."""
