"""The distribution families, as symbolic records."""
