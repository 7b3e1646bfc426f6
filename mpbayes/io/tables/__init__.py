"""CSV files, TSV files and DataFrames, long or wide."""
