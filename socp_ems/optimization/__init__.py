"""The algorithms that solve the formulations."""
