"""Vector maths, random streams and resampling: written by hand and compiled once."""
