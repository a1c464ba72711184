"""From a program and its augmentation to compiled kernels."""
