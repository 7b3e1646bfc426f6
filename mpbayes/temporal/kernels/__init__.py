"""The recursions and likelihoods of ARMA series, on plain arrays."""
