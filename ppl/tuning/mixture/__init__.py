"""The pilot run of a mixture, and the choice of its moves."""
