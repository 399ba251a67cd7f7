"""Searches that several methods share: along a line, for an eigenvector, over a model."""
