"""What a user writes: a model, its boundaries, its initial law, and what to record."""
