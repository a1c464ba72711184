"""The discrete particle filter, for Dirichlet process mixtures."""
