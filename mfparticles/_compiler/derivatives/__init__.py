"""The derivatives of a graph, also where its pieces meet, and its discontinuities."""
