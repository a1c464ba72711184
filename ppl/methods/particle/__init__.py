"""PMMH and particle Gibbs over the bootstrap filter. They share one pilot, and tuning compares them."""
