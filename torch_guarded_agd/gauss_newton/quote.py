"""Which kind of step fits, and what it would cost, before any of its slow parts is done."""

from __future__ import annotations

import math

from ..core.vectors.flat import FlatView
from .jacobian import Jacobian
from .passes import GraphPasses
from .reading import Reading
from .residuals import Residuals
from .sketching.crossing import Crossing
from .sketching.grids import GridSketch
from .sketching.sizing import Sizing
from .sketching.sketch import Sketch
from .systems import Orthogonal, System
from .workspace import Workspace


class Quote:
    """The price comes from counts of operations, not from a clock, so runs repeat and ranks agree.

    Attributes:
        price: In closure calls; infinite if the matrices do not fit.
        way, note: Those of the `Jacobian`. Without one, the note says why.
        grouping: That of its `Reading`.
        rows: The height of the matrix: all ranks' residuals, or the sums of a sketch.
    """

    def __init__(
        self,
        residuals: Residuals,
        flat: FlatView,
        workspace: Workspace,
        grouping: int,
        sizing: Sizing,
        is_network: bool,
    ) -> None:
        rows, columns = sum(workspace.counts(sum(residuals.sizes))), flat.dimension
        self.price, self.grouping, self.rows = math.inf, grouping, rows
        self.way: str | None = None
        self.note = (
            f"With {rows:,} residuals and {columns:,} parameters, the matrices do not fit into "
            f"max_memory={workspace.budget:,} bytes. So the run takes only quasi-Newton steps. "
            "Raise max_memory, or use fewer of either."
        )

        self._workspace, self._sizing, self._is_network = workspace, sizing, is_network
        self._kind, own = System.choose(rows, columns, workspace), workspace.prices.own
        if not (self._kind or sizing.sums(rows, columns, own, workspace, whole_fits=False)):
            return
        passes = GraphPasses.of(residuals, flat, workspace)
        call = self._total(passes.work, passes.overhead) + own
        jacobian = self._choose(residuals, flat, passes, call)
        if self._kind is None:
            self.note = f"The passes need the whole Jacobian. {jacobian.note} {self.note}"
            return
        step = self._total(*self._matrix.work) + System.work(self.rows, columns) + 2 * own
        self.price = float(math.ceil(step / call))
        self.way, self.note, self.grouping = jacobian.way, jacobian.note, jacobian.reading.grouping

    @property
    def excuse(self) -> str:
        """Why the run does without a Jacobian, and the remedy."""
        if self.price == math.inf:
            return self.note
        slow = f"{self.note} Passes are slow: give each weight straight to a matrix product. "
        return (
            f"A Jacobian would take as long as {self.price:,.0f} closure calls, so the run takes "
            f"that many quasi-Newton steps first. {self.note and slow}Fewer residuals or "
            "parameters make it cheaper."
        )

    def warn_if_slow(self) -> None:
        """See `Jacobian.warn_if_slow`."""
        if isinstance(self._matrix, Jacobian):
            self._matrix.warn_if_slow()

    def system(self) -> System:
        """Form the matrix, which is the slow part, and return its system."""
        assert self._kind, "the price is infinite"
        self._matrix.form()
        return self._kind(self._matrix)

    def _choose(
        self, residuals: Residuals, flat: FlatView, passes: GraphPasses, call: float
    ) -> Jacobian:
        """Set the matrix, J or a sketch of it, and the kind of system. Returns J."""
        workspace, columns = self._workspace, flat.dimension
        count = self._sums(columns, call, whole_fits=self._kind is not None)
        reading = Reading.of(passes, self.grouping, count)
        if not count:
            jacobian = Jacobian(residuals, flat, workspace, passes, reading)
            self._matrix: Jacobian | Sketch = jacobian
            if workspace.ranks.any(not jacobian.fits, workspace.device):
                self._kind = None
                count = self._sums(columns, call, whole_fits=False)
        if count:
            crossing = Crossing.better_than(reading, passes, count)
            jacobian = Jacobian(residuals, flat, workspace, passes, crossing or reading)
            sketch = GridSketch if crossing else Sketch
            self._matrix, self.rows = sketch(jacobian, count, self._sizing.seed), count
            self._kind = System.choose(count, columns, self._matrix.workspace)
        return jacobian

    def _sums(self, columns: int, call: float, whole_fits: bool) -> int:
        """How many sums a sketch gets, or 0 for the whole matrix.

        A fit that is no network needs only a few exact steps, so it gets them if they fit. With
        sketches it takes up to 25 times the calls.
        """
        if self._kind is Orthogonal or (whole_fits and not self._is_network):
            return 0
        return self._sizing.sums(self.rows, columns, call, self._workspace, whole_fits)

    def _total(self, growing: float, fixed: float) -> int:
        """The work of all ranks."""
        return sum(self._workspace.counts(growing)) + max(self._workspace.counts(fixed))
