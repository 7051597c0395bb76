"""Help with writing a case file: a template, checks and the JSON Schema."""
