"""Steps that set their damping directly, for a system whose factor is most of a step's cost."""

from __future__ import annotations

import math
from dataclasses import dataclass

from torch import Tensor

from ...core.run import Run
from ...core.vectors.point import Secant
from ..bending import Bending
from ..marquardt import Marquardt
from ..model import Model
from ..systems import System
from .probing import unit_width
from .system import SparseSystem

_LADDER = 0.6
"""Until a step has worked, each failure raises μ to this power: 10⁻¹⁴, 4·10⁻⁹, 10⁻⁵, 10⁻³."""

_GROWTH = 4
"""Later failures multiply it by this, by its square, and so on."""

_FASTEST = 0.1
"""After a step that went just as predicted, it falls to this share."""

_SHORTER = 0.4
"""A failed step is tried once more at this length, which needs no new factor. That halves the
factors of a bundle adjustment, where a single point can spoil a step."""

_GOOD, _HELD = 0.75, 0.01
"""μ goes below a factor's least if a step has given the first share of its promise, and its damping
has cost the second. A boundary value problem on 2,000 points needs that."""

_FAR = 0.01
"""An undamped step that rounding hides leaves a doubt if it is this share of the parameters, and
promises this share of the loss."""

_EVEN = 100
"""See `_scales`. Without it, a pose graph of quaternions takes three times the steps."""


@dataclass(eq=False)
class Levenberg(Marquardt):
    """A trust region takes several factors to find each damping. This takes one, by Nielsen's rule.

    After a failure the steps begin again with no damping. Damping by columns holds back whatever
    moves many unknowns together, such as bending a chain of poses.

    Attributes:
        promised, promised_before: The falls that the last two steps have promised.
        shortens: Whether the step for this μ has failed at its full length.
        has_doubt: Whether the last undamped step was far, and yet hidden by rounding.
    """

    TRIES = 16

    mu: float = SparseSystem.LEAST
    is_network: bool | None = False
    promised: float = math.inf
    promised_before: float = math.inf
    shortens: bool = False
    has_doubt: bool = False

    @property
    def is_closing_in(self) -> bool:
        return self.promised < self.promised_before / 2

    def step(self, run: Run, system: System, price: float) -> Secant | None:
        """With no factor to use again, bending a step costs as much as a new one."""
        has_factor = isinstance(system, SparseSystem) and system.plan.solver.is_exact
        return super().step(run, system, price * has_factor)

    def forget(self) -> None:
        super().forget()
        self.mu, self.promised, self.shortens = SparseSystem.LEAST, math.inf, False

    def _begin(self, run: Run, model: Model) -> Bending:
        bending = Bending.start(run, model, self.mu, self.radius)
        if self.promised == math.inf and not self.retries:
            v, best = bending.trial, run.best
            fall = model.fall(v, run.space.dot(best.g, v)) if v is not None else 0.0
            is_far = bending.reach > _FAR * model.length(best.x)
            self.has_doubt = is_far and _FAR * best.f < fall <= model.noise
        if self.shortens and bending.trial is not None:
            bending.trial, bending.reach = bending.trial * _SHORTER, bending.reach * _SHORTER
        return bending

    def _is_wary(self, run: Run, model: Model) -> bool:
        return False

    def _resize(self, bending: Bending, fall: float, is_taken: bool) -> None:
        was_short, self.shortens = self.shortens, not (is_taken or self.shortens)
        if is_taken:
            quality = min(fall / bending.promised, 1) if bending.promised > 0 else 0
            change = _GROWTH if was_short else max(1 - (2 * quality - 1) ** 3, _FASTEST)
            is_held = quality > _GOOD and self.mu * bending.reach**2 > _HELD * bending.promised
            if is_held and self.mu <= SparseSystem.LEAST:
                self.mu = max(self.mu * _FASTEST**4, SparseSystem.LEAST**2)
            else:
                self.mu = max(self.mu * change, min(self.mu, SparseSystem.LEAST))
            self.promised, self.promised_before = bending.promised, self.promised
        elif self.shortens:
            return
        elif self.promised == math.inf or self.mu < SparseSystem.LEAST / _FASTEST**2:
            self.mu = max(self.mu**_LADDER, self.mu / _FASTEST)
        else:
            self.mu *= _GROWTH ** (1 + self.retries // 2)

    def _scales(self, run: Run, system: System) -> Tensor:
        """The least damping only picks one of the equal steps that a gauge freedom allows.

        By Moré's scaling it would stretch a quaternion, along its shortest column. So for that
        damping, the entries of a parameter's row share their scale, within a factor of `_EVEN`.
        """
        D, share = super()._scales(run, system), math.sqrt(min(SparseSystem.LEAST / self.mu, 1))
        for own, shape in zip(run.space.split(D), run.space.shapes, strict=True):
            rows = own.view(-1, unit_width(shape))
            rows.clamp_(min=share * rows.amax(1, keepdim=True).minimum(_EVEN * rows))
        return D
