"""Passes that need the algebra of the states to turn a checked program into one that can run."""
