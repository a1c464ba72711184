"""The twisted particle filter, for linear Gaussian states with other observations."""
