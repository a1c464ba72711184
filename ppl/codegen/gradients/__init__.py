"""Reverse-mode derivatives of a model's log density, as kernels."""
