"""A policy apart from any simulator: call it, sample it, store its graphs, and export it as NumPy code."""
