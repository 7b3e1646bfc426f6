"""Models of each site's series, and their laws."""
