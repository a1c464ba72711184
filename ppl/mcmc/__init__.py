"""What every sampler is made of: problems, chains, coordinates, proposals and traces."""
