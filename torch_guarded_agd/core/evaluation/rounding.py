"""How much of a difference between two evaluations rounding can explain."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch

from .. import formulas
from ..formulas import MARGIN, ULPS
from ..record import Record
from ..vectors.point import Point, Secant

EPS32 = torch.finfo(torch.float32).eps

DESCENT_SLACK = 1e-6
"""Relative rounding allowed in a test of descent, so that a step of 1/L passes if L is exact."""

_VALUE_MARGIN = 3.0
"""Two calls are random if their losses differ by this many times the worst rounding."""

_GRAD_MARGIN = 0.3
"""Two calls whose losses differ by less, but still visibly, are random if their gradients differ
by this share of the worst rounding."""

_AMPLIFICATION = 30
"""How far a backward pass is assumed, at worst, to amplify the rounding of its kernels."""


@dataclass(eq=False)
class Rounding(Record):
    """A model of the closure's rounding errors, from its dtype and from what has been seen.

    Every allowance is relative to the problem's own magnitudes, so none depends on the loss's
    units. The oracle alone calls the methods that begin with `observe` or `forget`, and no other
    method changes anything.

    Attributes:
        eps: Machine epsilon of the coarsest parameter.
        loss_eps: The larger of that and the loss tensor's.
        start_loss, start_grad, start_norm, start_extent: Those of this objective's first point.
        value_noise, noisy_loss: Errors seen in values beyond `loss_eps`, as from cancellation, and
            |f| where they were seen. They are taken to shrink as √f, like a sum of squares'.
        contradictions: Short steps on which values and gradients disagreed beyond any rounding.
        grad_jitter: How far gradients at one point have differed between calls.
        short_error: The most by which values and gradients have lately disagreed on a short step.
        constant: Whether the loss has ignored the parameters in all trials; None if none shows it.
    """

    eps: float
    loss_eps: float
    start_loss: float
    start_grad: float
    start_norm: float
    start_extent: float
    value_noise: float = 0.0
    noisy_loss: float = 0.0
    contradictions: int = 0
    grad_jitter: float = 0.0
    short_error: float = 0.0
    constant: bool | None = None

    @property
    def fine_eps(self) -> float:
        """The precision that a result is held to. It is float32's for 16-bit parameters too."""
        return min(self.loss_eps, EPS32)

    @property
    def kernel_eps(self) -> float:
        """The rounding of kernels one format lower: float32 in float64, TF32 in float32."""
        return max(self.loss_eps, 1e-6 if self.loss_eps < EPS32 else 1e-3)

    def is_above_start(self, point: Point) -> bool:
        """Whether to refuse `point`. Only a much smaller gradient excuses a rise by rounding."""
        higher = point.f > self.start_loss + self.loss_eps * abs(self.start_loss)
        excused = point.f <= self.start_loss + self.allowance(point)
        return higher and not (excused and point.grad_norm < self.start_grad / 2)

    def allowance(self, point: Point) -> float:
        """The difference in loss near `point` that rounding explains."""
        inputs = self.eps * point.grad_norm * point.extent
        return formulas.allowance(self.loss_eps, point.f, inputs) + self.seen(point)

    def seen(self, point: Point) -> float:
        """The error that the values near `point` have shown."""
        shrunk = abs(point.f) < self.noisy_loss
        return self.value_noise * (math.sqrt(abs(point.f) / self.noisy_loss) if shrunk else 1.0)

    def floor(self, point: Point, stiffness: float = 0.0) -> float:
        """A fall in loss that even the gradients cannot show.

        `stiffness` is the curvature per relative change of the parameters. Floats are dense at 0,
        so an approach to a minimum there is cut off at about eps² of the start.
        """
        eps, fallen = self.fine_eps, abs(self.start_loss - point.f)
        size = min(abs(point.f), fallen)
        if self._has_shrunk(point):
            # The fall so far overstates the loss's size near 0 if the loss is an exponential. So
            # that size is also estimated from the present gradient, as for a quartic.
            shrunk = max(point.extent / self.start_extent, eps**2)
            at_first_size = min(fallen, point.grad_norm * self.start_extent / shrunk**3)
            size = max(size, (eps / MARGIN) ** 2 * at_first_size)
        return formulas.floor(eps, stiffness + size)

    def lost_stiffness(self, point: Point) -> float:
        """For parameters that have shrunk to about 0: the stiffness at their first size.

        The closure may add them to numbers of that size.
        """
        if not (point.extent and self._has_shrunk(point)):
            return 0.0
        at_first_size = point.grad_norm / point.extent * self.start_extent * self.start_extent
        return min(abs(self.start_loss - point.f), at_first_size)

    def counts_as_zero(self, point: Point) -> bool:
        """Whether `lost_stiffness` would excuse a move from `point` all the way to 0."""
        return 0 < point.extent < MARGIN * self.fine_eps * self.start_extent

    def _has_shrunk(self, point: Point) -> bool:
        return point.extent < math.sqrt(self.fine_eps) * self.start_extent

    def resolution(self, point: Point, stiffness: float) -> float:
        """A fall in loss that the values cannot show, whatever the parameters' units."""
        return formulas.resolution(self.fine_eps, point.f, stiffness) + self.floor(point)

    def grad_allowance(self, point: Point) -> float:
        """The difference between two gradients at `point` itself that rounding explains."""
        return ULPS * (self.eps * point.grad_norm + self.grad_jitter)

    def worst_value_noise(self, magnitude: float) -> float:
        """The most that kernels could do to a loss whose terms are of size `magnitude`."""
        return self.kernel_eps * max(abs(magnitude), abs(self.start_loss))

    def worst_grad_noise(self, magnitude: float) -> float:
        """The most that kernels could do to a gradient whose terms are of size `magnitude`."""
        return _AMPLIFICATION * self.kernel_eps * max(magnitude, self.start_grad)

    def reach(self, point: Point) -> float:
        """A length typical of the parameters."""
        return max(point.norm, self.start_norm)

    def rise(self, secant: Secant) -> float:
        """f(end) − f(start): by the trapezoid rule if the values agree to within rounding."""
        difference = secant.end.f - secant.start.f
        agree = abs(difference - secant.trapezoid) <= self.allowance(secant.start)
        return secant.trapezoid if agree else difference

    def is_random(self, again: Secant) -> bool:
        """Whether two calls at one point differ by more than any rounding."""
        old, change = again.start, abs(again.end.f - again.start.f)
        # At a minimum the gradient's terms cancel. The loss still shows how large they are.
        terms = max(old.grad_norm, abs(old.f) / (self.reach(old) or math.inf))
        if again.grad_change > self.worst_grad_noise(terms):
            return True
        return change > _VALUE_MARGIN * self.worst_value_noise(old.f) or (
            change > MARGIN * self.allowance(old)
            and again.grad_change > _GRAD_MARGIN * self.worst_grad_noise(old.grad_norm)
        )

    def contradicts(self, secant: Secant) -> bool:
        """Whether values and gradients disagree by more than any rounding."""
        start = secant.start
        # The loss may be near 0 by cancellation. Its curvature still shows the size of its terms.
        stretch = start.extent / secant.length if secant.length else 0.0
        terms = max(abs(start.f), secant.bend * stretch * stretch)
        return secant.mismatch > max(self.allowance(start), self.worst_value_noise(terms))

    def observe(self, secant: Secant) -> None:
        """Learn from the gap between the values and the gradients along `secant`."""
        start, error = secant.start, secant.mismatch
        if secant.length <= self.eps ** (1 / 3) * max(start.extent, self.start_extent):
            self.short_error = max(self.short_error, error)
            # A step that is long for one entry's unit may bend both ways. That is no noise.
            is_bend = self.worst_value_noise(start.f) < error < MARGIN * abs(secant.bend)
            if self.contradicts(secant):
                self.contradictions += 1
            elif error > self.allowance(start) and not is_bend:
                self.observe_noise(secant)
        if secant.end.f != start.f:
            self.constant = False
        elif self.constant is None and secant.grad_change == 0 and self.contradicts(secant):
            self.constant = True

    def observe_noise(self, secant: Secant) -> None:
        """Take the gap between the values and the gradients along `secant` as noise."""
        gap = abs(secant.end.f - secant.start.f - secant.trapezoid)
        self.value_noise, self.noisy_loss = 2 * gap, abs(secant.start.f)

    def observe_repeat(self, again: Secant) -> None:
        """Learn from two calls at one point that differ only by rounding."""
        if (error := 4 * abs(again.end.f - again.start.f)) > self.allowance(again.start):
            self.value_noise, self.noisy_loss = error, abs(again.start.f)
        self.grad_jitter = max(self.grad_jitter, again.grad_change)

    def forget(self, noise: tuple[float, float] | None) -> None:
        """Drop `short_error`. Given `noise`, an error and its loss, reset the values' noise to it.

        That also clears `contradictions`.
        """
        self.short_error = 0.0
        if noise is not None:
            self.value_noise, self.noisy_loss, self.contradictions = noise[0], abs(noise[1]), 0
