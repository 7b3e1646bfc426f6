"""What the parts of a built-in model have in common. `mpbayes.extend` makes it public."""
