"""Heat and gas."""
