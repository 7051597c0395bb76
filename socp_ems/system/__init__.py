"""A case's devices and meters, joined to its network."""
