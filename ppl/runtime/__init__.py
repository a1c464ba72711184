"""SIMD mathematics, random numbers, resampling and threading: the compiled code that every model shares."""
