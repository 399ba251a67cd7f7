"""The variant of the paper's experiments: Algorithm 3 with the five changes of supplement E.1.

Item 1, the semi-adaptive L, is in `Round`, since every variant needs an answer to a wrong L.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

from torch import Tensor

from ..core.run import Run
from ..core.vectors.point import Point, Secant
from ..core.vectors.space import along
from .best_iterate import line_points
from .exploit import direction
from .proximal import Proximal
from .round import Round
from .rounds import Rounds
from .until_guilty import Pair, UntilGuilty
from .witness import is_suspect

_PAIRS = 5
"""Item 4 tries this many pairs."""

_GRID = 10
"""Item 4 tries this many step lengths along each pair."""


@dataclass(eq=False)
class PracticalUntilGuilty(UntilGuilty):
    """Algorithm 1 with item 3's extra test and item 4's ranking of the pairs.

    Attributes:
        uphill: Whether f(x_j) > f(y_j) at the latest step, for item 5.
    """

    uphill: bool = False

    def _certify_progress(self, run: Run, from_y0: Secant, y_to_x: Secant) -> tuple[str, Point]:
        f_hat = self.path.f_hat
        if (
            f_hat.height(run.space, from_y0) <= 0
            and y_to_x.end.ok
            and is_suspect(run.rounding, y_to_x.reversed(), -2 * f_hat.alpha)  # Item 3.
        ):
            return "guilty", from_y0.end
        return super()._certify_progress(run, from_y0, y_to_x)

    def _extrapolated(self, run: Run, y_to_x: Secant) -> None:
        """Unlike the paper's text this includes j = t, the very pair that item 3 fires on."""
        self._score(run, y_to_x.reversed(), self.path.j, to_w=False)
        self.uphill = y_to_x.rise > 0

    def _bound(self) -> float:
        return 0.0

    def _select(self, pairs: list[Pair]) -> list[Pair]:
        return sorted(pairs, key=lambda pair: pair.curvature)[:_PAIRS]

    def _search_length(self) -> int:
        return self.t


@dataclass(eq=False)
class PracticalRound(Round):
    """A round with item 4's grid search, or none at all in C-Alg. 3, and item 5's best iterate."""

    agd: PracticalUntilGuilty
    exploit: bool = True

    def _step(self, run: Run) -> None:
        agd = self.agd
        if not agd.uphill:
            super()._step(run)
        if agd.uphill:
            agd.best.try_all(run, agd.path.f_hat.centre, line_points(agd.path))
            agd.uphill = False

    def _result(self, run: Run) -> Point:
        return self.agd.best.point

    def _worth_using(self) -> list[Pair]:
        return self.agd.pairs if self.exploit else []

    def _curvature_steps(self, run: Run, u: Tensor, v: Tensor) -> Iterator[Tensor]:
        delta, distance = direction(run.space, u, v)
        shortest, longest = distance / 100, 100 * (run.space.norm(u) + run.space.norm(v))
        for i in range(_GRID if distance else 0):
            eta = shortest * (longest / shortest) ** (i / (_GRID - 1))
            for z in (v, u):
                yield along(z, delta, eta)
                yield along(z, delta, -eta)


@dataclass(eq=False)
class PracticalRounds(Rounds):
    """Rounds whose constants follow the gradient (item 2)."""

    c1: float
    exploit: bool

    @property
    def caveat(self) -> str:
        return "Or c1 and lr do not suit the loss's units: GuardedAGD(params) needs neither."

    def _next_round(self, run: Run) -> Round:
        p = self.p
        alpha = self.c1 * p.grad_norm ** (2 / 3)
        L, epsilon = self.L1 + 2 * alpha, p.grad_norm / 10
        agd = PracticalUntilGuilty.start(
            Proximal(p, alpha), epsilon, L, alpha, self.memory, self.certify_every
        )
        return PracticalRound(agd, self.L1, eta=0.0, exploit=self.exploit)
