"""On/off choices, and the direction of stores and meters."""
