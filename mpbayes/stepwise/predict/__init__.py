"""A plan's own models at new rows and new subsets: draws, scores and comparisons."""
