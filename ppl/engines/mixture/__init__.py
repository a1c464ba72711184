"""Dirichlet-process mixtures, with the parameters of the clusters integrated out."""
