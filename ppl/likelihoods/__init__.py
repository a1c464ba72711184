"""The ways to compute or estimate the density of the data given parameters."""
