"""Which kind of step fits, and what it would cost, before any of its slow parts is done."""

from __future__ import annotations

import math

from ..core.vectors.flat import FlatView
from .jacobian import Jacobian
from .residuals import Residuals
from .systems import System
from .workspace import Workspace


class Quote:
    """The price comes from counts of operations, not from a clock, so runs repeat and ranks agree.

    Attributes:
        price: In closure calls; infinite if the matrices do not fit.
        way, note, grouping: Those of the `Jacobian`. Without one, the note says why.
    """

    def __init__(
        self, residuals: Residuals, flat: FlatView, workspace: Workspace, grouping: int
    ) -> None:
        rows, columns = sum(workspace.counts(sum(residuals.sizes))), flat.dimension
        self.price, self.grouping = math.inf, grouping
        self.way: str | None = None
        self.note = (
            f"With {rows:,} residuals and {columns:,} parameters, the matrices do not fit into "
            f"max_memory={workspace.budget:,} bytes. So the run takes only quasi-Newton steps. "
            "Raise max_memory, or use fewer of either."
        )
        if (kind := System.choose(rows, columns, workspace)) is None:
            return
        self._kind, self._jacobian = kind, Jacobian(residuals, flat, workspace, grouping)
        jacobian, passes = self._jacobian, self._jacobian.passes
        if workspace.ranks.any(not jacobian.fits, workspace.device):
            self.note = f"The passes need the whole Jacobian. {jacobian.note} {self.note}"
            return

        def total(growing: float, fixed: float) -> int:
            return sum(workspace.counts(growing)) + max(workspace.counts(fixed))

        own = workspace.prices.own
        step = total(*jacobian.work) + System.work(rows, columns) + 2 * own
        self.price = float(math.ceil(step / (total(passes.work, passes.overhead) + own)))
        self.way, self.note, self.grouping = jacobian.way, jacobian.note, jacobian.grouping

    @property
    def excuse(self) -> str:
        """Why the run does without a Jacobian, and the remedy."""
        if self.price == math.inf:
            return self.note
        remedy = self.note and " Passes are slow: give each weight straight to a matrix product."
        return (
            f"A Jacobian would take as long as {self.price:,.0f} closure calls, so the run takes "
            f"that many quasi-Newton steps first. {self.note}{remedy} Fewer residuals or "
            "parameters make it cheaper."
        )

    def warn_if_slow(self) -> None:
        """See `Jacobian.warn_if_slow`."""
        self._jacobian.warn_if_slow()

    def system(self) -> System:
        """Do the work."""
        self._jacobian.form()
        return self._kind(self._jacobian)
