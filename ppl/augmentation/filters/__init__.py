"""What a model's equations allow beyond the bootstrap filter."""
