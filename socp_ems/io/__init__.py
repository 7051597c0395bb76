"""Case files, series, networks, saved results and state."""
