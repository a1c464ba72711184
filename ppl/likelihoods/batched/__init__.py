"""What the exact and twisted filters share: each SIMD lane runs one at its own parameter values."""
