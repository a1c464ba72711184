"""Hamiltonian Monte Carlo, over an exact likelihood or jointly with the path."""
