"""Steps made from steps: renamed, conditioned or pooled over space."""
