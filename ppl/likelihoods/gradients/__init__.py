"""Log densities with their gradients."""
