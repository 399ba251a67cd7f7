"""Flat vectors: how parameters become one, and how they are measured on any device or rank."""
