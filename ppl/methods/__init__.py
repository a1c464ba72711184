"""The ways to sample a posterior."""
