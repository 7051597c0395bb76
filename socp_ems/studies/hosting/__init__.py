"""Hosting capacity: the most PV or load that a feeder can take."""
