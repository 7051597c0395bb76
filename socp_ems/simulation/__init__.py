"""The plant, the closed loop, and the record of what happened."""
