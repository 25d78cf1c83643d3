"""Parametric policies, and what every policy can do: be called, sampled, saved and exported."""
