"""Finding the modes of many small problems at once."""
