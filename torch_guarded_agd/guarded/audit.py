"""An audit: one round of Algorithm 3, in a race with the cheap steps from the same start."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.point import Point
from ..paper.proximal import Proximal
from ..paper.round import Round
from .ledger import Ledger

_CERTIFY_EVERY = 5
"""τ of the first remark on Algorithm 1. A step then takes 2.2 calls in place of 3."""


@dataclass(eq=False)
class Audit(Record):
    """The round, and the score of the race.

    Attributes:
        calls: The round's closure calls.
        cheap_calls, cheap_fall: What the cheap steps have spent and gained since it began.
        marks: `cheap_fall` after 1, 2, 4, ... of their calls.
    """

    round: Round
    calls: int = 0
    cheap_calls: int = 0
    cheap_fall: float = 0.0
    marks: list[float] = field(default_factory=list)

    @classmethod
    def start(cls, run: Run, ledger: Ledger, memory: str) -> Audit:
        """From the best point, with ε = G/2 and η = 4G/α, in the units that the run has learned.

        These are frozen, and scaled so that the gradient keeps its norm.
        """
        p, G, alpha, L = run.best, ledger.G, ledger.alpha, ledger.L
        f_hat = Proximal(p, alpha)
        if (units := run.geometry.learned_units()) is not None:
            step_size = (run.space.norm(units * p.projected) / (p.grad_norm or 1.0)) ** 2
            if 0 < step_size < math.inf:
                f_hat.units, L = units / math.sqrt(step_size), min(L, max(1 / step_size, alpha))
        return cls(Round.start(f_hat, L, G / 2, 4 * G / alpha, memory, _CERTIFY_EVERY))

    def advance(self, run: Run) -> Point | None:
        """Take one step of the round. If that ends it, return its result."""
        result, agd = self.round.advance(run), self.round.agd
        agd.best.point = agd.path.f_hat.centre  # The run keeps the lowest point: save the copy.
        if result is not None and agd.verdict == "rough" and math.inf > self.round.L1:
            self.round = self.round.again()  # It was cut short, and has proved nothing yet.
            return None
        return result

    def enter_cheap_step(self, calls: int, fall: float) -> None:
        """Keep the other side's score."""
        self.cheap_calls, self.cheap_fall = self.cheap_calls + calls, self.cheap_fall + fall
        while self.cheap_calls >= 2 ** len(self.marks):
            self.marks.append(self.cheap_fall)

    def is_ahead(self, run: Run) -> bool:
        """Whether the round has gained more than the cheap steps did in up to twice its calls."""
        mark, agd = self.calls.bit_length(), self.round.agd
        if mark < len(self.marks):
            to_beat = self.marks[mark]
        else:
            to_beat = self.cheap_fall * 2**mark / max(self.cheap_calls, 1)
        return -agd.best.rise > to_beat + run.rounding.allowance(agd.path.f_hat.centre)
