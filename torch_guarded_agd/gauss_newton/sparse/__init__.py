"""Sparse Jacobians: their pattern, found from the closure's graph, and their linear systems."""
