"""Plans that withstand an uncertainty set."""
