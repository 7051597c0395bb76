"""Searches over the states of the switches, and what devices do in each."""
