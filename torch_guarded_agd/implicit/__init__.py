"""Gradients through a solve, by the implicit function theorem. Single fits and rows share it."""
