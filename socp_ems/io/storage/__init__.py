"""What socp-ems saves: results, checkpoints and their formats."""
