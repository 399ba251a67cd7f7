"""Levenberg-Marquardt steps in a trust region, with Moré's scaling."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import torch
from torch import Tensor

from ..core.record import Record
from ..core.run import Run
from ..core.vectors.box import Box
from ..core.vectors.point import Secant
from ..geometry.layers import is_network, layer_spans
from .bending import GLANCE, Bending
from .model import WARY_STEPS, Model, outgrows, wary_damping
from .systems import System

_POOR, _GOOD = 0.25, 0.75
"""A step is poor below the first share of the promised fall, and good above the second."""

_SHRINK, _GROW = 0.4, 2.0
"""The radius after a poor step and after a good one, over that step's length."""

_NETWORK_RADIUS = 0.03
"""A fit's first step may be as long as its parameters. A network's may be this share of that."""

_MEMORY = 0.5
"""D keeps at least this share from one step to the next, so that no entry runs onto a plateau."""


@dataclass(eq=False)
class Marquardt(Record):
    """One Jacobian a step. It is no part of the state: an interrupted step forms it again.

    Attributes:
        TRIES: At most this many radii are tried with one Jacobian.
        D: For each entry, about the length of its column of J.
        radius: The bound on ‖Dv‖ for a step v; 0 before the first.
        mu: The damping of the last step.
        retries, calls: The radii that this step has finished with, and what their trials cost.
        is_network: Whether the parameters are layers. None, in an old state, goes by their shapes.
        wary_from: Where a fit's step would first have met a bound.
        wary_steps: The steps since then.
    """

    TRIES: ClassVar[int] = 8

    D: Tensor | None = None
    radius: float = 0.0
    mu: float = 1e-3
    bending: Bending | None = None
    retries: int = 0
    calls: float = 0
    is_network: bool | None = None
    wary_from: Tensor | None = None
    wary_steps: int = 0

    @property
    def is_closing_in(self) -> bool:
        """Whether these steps can tell by themselves that they are about to end the run."""
        return False

    def resumed(self) -> Marquardt:
        """A copy with no step under way."""
        return replace(self, bending=None, retries=0, calls=0)

    def step(self, run: Run, system: System, price: float) -> Secant | None:
        """The step taken, if any. A Jacobian is worth `price` calls."""
        if self.is_network is None:
            self.is_network = is_network(run.space.shapes)
        D = self._scales(run, system)
        model = Model(run, system, system.workspace.take(D), self.mu, self._wary(run))
        if not self.radius:
            self.radius = max(model.length(run.best.x), math.sqrt(run.best.f))
            self.radius *= _NETWORK_RADIUS if self.is_network else 1.0
        if self._is_wary(run, model):
            self.wary_from = run.best.x
            return self.step(run, system, price)
        while self.retries < self.TRIES and 0 < self.radius < math.inf:
            bending = self.bending = self.bending or self._begin(run, model)
            step = bending.search(run, model, price + self.calls, self.is_network)
            calls = GLANCE * bending.calls + bool(step) if self.is_network else bending.calls
            self.bending, self.calls = None, self.calls + calls
            if step and (longer := _lengthened(step, D, run.rounding.fine_eps)) is not None:
                self.D, self.retries = longer, self.retries + 1
                return self.step(run, system, price)
            is_taken = step is not None and run.offer(step)
            self._resize(bending, -step.rise if step else -math.inf, is_taken)
            if is_taken:
                self.D = D
                self.wary_steps += self.wary_from is not None
                return step
            # Where a sketch's step promises a rise, shorter ones do so too.
            least = 0 if system.jacobian.is_exact else -math.inf
            is_futile = least <= bending.promised <= model.noise
            self.retries = self.TRIES if is_futile else self.retries + 1
        self.forget()
        return None

    def forget(self) -> None:
        """The next step is like a first one."""
        self.D, self.radius = None, 0.0

    def _begin(self, run: Run, model: Model) -> Bending:
        return Bending.start(run, model, model.damping_for(self.radius), self.radius)

    def _is_wary(self, run: Run, model: Model) -> bool:
        """Whether this is the first step of a fit that would meet a bound."""
        may_be = self.wary_from is None and run.bounds.count and not self.is_network
        return (
            bool(may_be) and not (self.bending or self.calls) and model.meets_a_bound(self.radius)
        )

    def _wary(self, run: Run) -> Tensor | None:
        box, best = run.bounds, run.best
        if self.wary_from is None or self.wary_steps >= WARY_STEPS or not isinstance(box, Box):
            return None
        return wary_damping(box, self.wary_from, best.x, best.g)

    def _resize(self, bending: Bending, fall: float, is_taken: bool) -> None:
        """A step that took several corrections was near the right length, so it changes less."""
        self.mu = bending.mu if is_taken else self.mu
        power = 0.5 if bending.calls > 2 else 1.0
        if not fall > _POOR * bending.promised > 0:
            self.radius = min(self.radius, bending.reach) * _SHRINK**power
        elif fall > _GOOD * bending.promised:
            self.radius = max(self.radius, bending.reach * _GROW**power)

    def _scales(self, run: Run, system: System) -> Tensor:
        """D. All weights of a network share one scale, or idle ones would get the longest steps."""
        squares, shapes = system.column_squares(), run.space.shapes
        if self.is_network:
            layers = [squares[start:stop] for start, stop in layer_spans(shapes)]
            # With no matrix among the parameters, the weights are slices of the longest one.
            layers = layers or [max(squares.split([*map(math.prod, shapes)]), key=len)]
            mean = torch.cat(layers).mean()
            for layer in layers:
                layer.copy_(mean)
        D = squares.sqrt_().to(run.best.x)
        return D if self.D is None else torch.maximum(D, self.D * _MEMORY)


def _lengthened(step: Secant, D: Tensor, eps: float) -> Tensor | None:
    """D, if the step has outgrown it. A column is at least as long as its gradient shows."""
    lengths = step.end.g.abs() / (2 * math.sqrt(step.end.f) or math.inf)
    leapt = outgrows(eps, lengths, D, step.end.x - step.start.x, step.start.f)
    return lengths.where(leapt, D) if leapt.any() else None
