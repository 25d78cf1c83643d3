"""The derivatives of a run's value, and when they can be trusted."""
