"""What the meters bill: prices, power bands and contract limits."""
