"""A model with its data, and what differs between a state-space model and a mixture."""
