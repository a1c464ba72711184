"""What a run returns, and the checks on it."""
