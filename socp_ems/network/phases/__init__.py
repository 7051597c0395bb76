"""A network conductor by conductor, for feeders whose phases differ."""
