"""The forward algorithm, for states with finitely many values."""
