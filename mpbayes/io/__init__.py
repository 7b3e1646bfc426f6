"""Files and users' objects to the validated forms of `data`, and files that are written whole."""
