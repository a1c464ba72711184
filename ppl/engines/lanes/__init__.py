"""Filters that integrate the states out, for a block of parameter values at once, and PMMH on top of them."""
