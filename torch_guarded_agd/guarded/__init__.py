"""What this project adds to the paper: the guard, its ledger, and `GuardedAGD`."""

from ..paper.alone import agd_until_guilty

__all__ = ["agd_until_guilty"]
