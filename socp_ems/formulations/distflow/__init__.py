"""The DistFlow second-order cone relaxation."""
