"""Loads that can move, wait or be shed."""
