"""Batteries, and what all stores share."""
