"""Model assembly, solver calls and exactness recovery."""
