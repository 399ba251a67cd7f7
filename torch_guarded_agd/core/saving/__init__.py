"""Saved states: their layout, their checks, and the older formats. It knows only records."""
