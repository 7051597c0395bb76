"""From the cone relaxation to a true power flow."""
