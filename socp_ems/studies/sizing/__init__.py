"""Size and place: which of the candidate batteries and solar plants to build, and how large."""
