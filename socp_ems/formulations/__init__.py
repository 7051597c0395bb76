"""The equations of a plan: devices, limits and the network. Nothing here solves them."""
