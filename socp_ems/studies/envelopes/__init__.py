"""Operating envelopes: what each customer may export and import, whatever the others do within theirs."""
