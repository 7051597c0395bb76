"""What a plan or a run returns."""
