"""A pandapower net as a per-unit tree, its AC power flow, and its limits."""
