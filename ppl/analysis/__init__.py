"""What the compiler derives from a checked model."""
