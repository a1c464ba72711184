"""The Kalman likelihood with its gradient, in the lanes of a gradient's kernel."""
