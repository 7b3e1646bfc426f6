"""Files and xarray objects to one validated (member, time, site) form, and back."""
