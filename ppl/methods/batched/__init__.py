"""Metropolis-Hastings over an exact or twisted filter, with proposals scored in batches."""
