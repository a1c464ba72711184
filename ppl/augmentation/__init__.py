"""Pseudo-observations and conjugate full conditionals, derived from a program's structure."""
