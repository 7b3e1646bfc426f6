"""The validated forms of data: a panel, its sites, its time axis and its covariates."""
