"""The model of one site: its mean, its ARMA likelihood and its filters."""
