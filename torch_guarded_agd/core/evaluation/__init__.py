"""Calling the closure, and how far rounding lets its results be trusted."""
