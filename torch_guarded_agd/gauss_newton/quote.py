"""What a Gauss-Newton step would cost, before any of its slow parts is done."""

from __future__ import annotations

import math

from .jacobian import Jacobian
from .systems import System

_OWN = 4e7
"""The operations that the optimizer's own work is worth, for each closure call."""


class Quote:
    """It comes from counts of operations and not from a clock, so runs repeat and ranks agree.

    Attributes:
        price: In closure calls; infinite if the matrices do not fit.
        way, note: For the report.
    """

    def __init__(self, jacobian: Jacobian) -> None:
        workspace, passes, columns = jacobian.workspace, jacobian.passes, jacobian.columns
        rows, self.jacobian = sum(workspace.counts(jacobian.rows)), jacobian
        self._kind = System.choose(rows, columns, workspace)
        self.way: str | None = jacobian.way
        self.note = jacobian.note
        if self._kind is None or workspace.ranks.any(not jacobian.fits, workspace.device):
            cause = f"The passes need the whole Jacobian. {self.note} " if self._kind else ""
            self.price, self.way = math.inf, None
            self.note = (
                f"{cause}With {rows:,} residuals and {columns:,} parameters, the matrices do not "
                f"fit into max_memory={workspace.budget:,} bytes. So the run takes only "
                "quasi-Newton steps."
            )
            return

        def total(growing: float, fixed: float) -> int:
            return sum(workspace.counts(growing)) + max(workspace.counts(fixed))

        step = total(*jacobian.work) + System.work(rows, columns) + 2 * _OWN
        self.price = float(math.ceil(step / (total(passes.work, passes.overhead) + _OWN)))

    def system(self) -> System:
        """Do the work."""
        assert self._kind is not None
        self.jacobian.form()
        return self._kind(self.jacobian)
