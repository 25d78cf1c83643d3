"""Stored runs: written a batch at a time by one writer, and read back as episodes at any moment."""
