"""pandapower's power flows, as the independent check of ours."""
