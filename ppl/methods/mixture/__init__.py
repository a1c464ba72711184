"""Collapsed Gibbs, split-merge moves and particle MCMC for Dirichlet process mixtures."""
