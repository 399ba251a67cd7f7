"""The 2017 paper, an algorithm a file, and the guard built from it."""

from .alone import agd_until_guilty

__all__ = ["agd_until_guilty"]
