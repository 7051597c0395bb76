"""Policies, the plant, the closed loop and its results."""
