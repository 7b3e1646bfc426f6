"""What tells a user whether a model suits the data: warnings, diagnostics and rankings."""
