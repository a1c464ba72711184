"""Pseudo-observations, full conditionals, and the conjugate pairs of a mixture."""
