"""Offer each study both as a function in Python and as a command."""
