"""Tuning for the filters that take a block of parameter values at once."""
