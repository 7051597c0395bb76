"""Test days and reference solvers that share no model code with socp_ems, so that they can judge it."""
