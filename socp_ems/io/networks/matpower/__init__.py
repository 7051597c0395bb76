"""MATPOWER cases as pandapower nets."""
