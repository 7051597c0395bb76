"""Solar plants and generators."""
