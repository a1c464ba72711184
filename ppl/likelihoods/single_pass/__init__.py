"""The likelihood of a model whose states are deterministic."""
