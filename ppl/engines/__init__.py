"""Filters and samplers. They see a model only through its kernels."""
