"""The Kalman filter and simulation smoother, for linear Gaussian states."""
