"""Deciding that a run has ended, and saying why."""
