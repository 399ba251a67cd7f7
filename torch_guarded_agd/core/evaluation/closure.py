"""Calling the user's closure, in any of the styles that people write."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..vectors.flat import FlatView
from ..vectors.ranks import GroupOption, Ranks, mesh_device, shard_of
from .outsiders import outsiders, untouched
from .returned import TEMPLATE, Traced, loss_and_terms, whole
from .wrappers import Shards, Traffic

Closure = Callable[[], Any]


class NoGradient(ValueError):
    """The closure left no gradient, and none can be had from its loss."""


def as_step(step: Callable[[Any, Closure], Any]) -> Callable[..., Any]:
    """Make a method into an optimizer's `step`.

    Its signature requires the closure, which is how neurodiffeq knows to pass one, yet a call
    without one reaches `check_closure`. `torch.compile` leaves it alone.
    """
    uncompiled = torch.compiler.disable(step)

    @functools.wraps(step)
    def lenient(self: Any, closure: Any = None) -> Any:
        return uncompiled(self, closure)

    return lenient


def check_closure(closure: object, owner: str) -> None:
    """Refuse a step without a closure."""
    if not callable(closure):
        raise TypeError(
            f"{owner} needs a closure, since it evaluates the loss many times a step: "
            f"optimizer.step(closure), with\n{TEMPLATE}\nFloat16 loss scaling (GradScaler, "
            "precision='16-mixed') passes no closure and cannot work: use float32."
        )


@dataclass
class Call:
    """One closure call. The gradient is in the parameters' `.grad`.

    Attributes:
        returned: What the closure returned.
        loss: That as a detached scalar; NaN if the call failed.
        terms: Those that came with the loss.
        error: The exception that failed it, if any.
    """

    returned: Any
    loss: Tensor
    terms: dict[str, Tensor]
    error: BaseException | None = None


class Caller:
    """Runs the closure at the parameters' present values and completes its backward pass.

    Args:
        may_be_alone: Leave the other ranks if a first call does not talk to them.
    """

    def __init__(
        self,
        closure: Closure,
        flat: FlatView,
        group: GroupOption,
        retry_on: tuple[type[BaseException], ...],
        may_be_alone: bool = False,
    ) -> None:
        self.closure, self.flat, self.retry_on = closure, flat, retry_on
        self.ranks = Ranks(group, *shard_of(flat.params), mesh_device(flat.params))
        self.shards, self._traffic = Shards(flat.params), Traffic()
        self._may_be_alone = may_be_alone and self.ranks.mesh_device is None
        self._outsiders: list[Tensor] = []
        self._term_names: list[str] = []
        self.leaves_backward = False
        """Whether the closure only returns the loss, as seen on its first call."""
        self.traced: Traced | None = None
        """The latest call's, if it made one. Its graph is still whole."""

    @property
    def is_wrapped(self) -> bool:
        """Whether DDP or FSDP2 may be taking part in the closure."""
        return self.ranks.size > 1 or self.ranks.mesh_device is not None

    def forward(self) -> Any:
        """Run the closure alone."""
        self.flat.clear_grads()
        self.traced = None
        torch.clear_autocast_cache()  # It holds casts of the previous point's weights.
        with torch.enable_grad():
            return self.closure()

    def call(self, first: bool) -> Call:
        """Run the closure and, unless it did, `backward`. A `first` call must be well-formed."""
        if not self.is_wrapped:
            return self._call(first)
        self.shards.release()
        self._traffic.begin()
        call = self._call(first)
        self.shards.release()
        if first and self._may_be_alone and self._traffic.is_silent:
            self.ranks.leave()
        return call

    def _call(self, first: bool) -> Call:
        try:
            returned, error = self.forward(), None
            loss, terms = loss_and_terms(returned)
        except self.retry_on as caught:
            returned, error = None, caught.with_traceback(None)
            loss, terms = _nan(), {}
        if isinstance(returned, Traced):
            self.traced, returned = returned, loss.detach()
        if self.ranks.size > 1:  # All ranks must send the same terms, even after a failure.
            self._term_names = sorted(terms) if first else self._term_names
            terms = {name: terms.get(name, _nan()) for name in self._term_names}
            if loss.requires_grad:
                self._traffic.note_forward()

        has_grads = self._has_grads()
        needs_backward = loss.requires_grad and not has_grads
        if first:
            self.leaves_backward = needs_backward
            self._outsiders = outsiders(loss, self.flat.params) if needs_backward else []
        elif self.is_wrapped:
            needs_backward = self._agree(needs_backward, has_grads, error)
        if needs_backward:
            error = self._backward(loss)

        loss = whole(loss)
        if error is None and not self._has_grads():
            if first and math.isfinite(loss.item()):
                raise NoGradient(_UNREACHED)
        elif error is None:
            return Call(returned, loss, terms)
        return Call(returned, _nan(), terms, error)

    def _has_grads(self) -> bool:
        return any(self.flat.reached())

    def _backward(self, loss: Tensor) -> BaseException | None:
        try:
            with untouched(self._outsiders) if self._outsiders else nullcontext():
                loss.backward(retain_graph=self.traced is not None)
        except self.retry_on as caught:
            return caught.with_traceback(None)
        except RuntimeError as caught:
            if "second time" in str(caught) and not self._has_grads():
                raise NoGradient(_UNREACHED) from caught
            raise
        return None

    def _agree(self, needs_backward: bool, has_grads: bool, error: BaseException | None) -> bool:
        """Keep the ranks' collectives matched when one has nothing to send into `backward`."""
        if self.leaves_backward and self.ranks.mesh_device is None:
            if not needs_backward and self._traffic.is_behind:
                raise RuntimeError(
                    f"The closure failed on rank {self.ranks.rank} before a collective, where the "
                    "other ranks are waiting for it. If that is DDP sending its buffers, pass "
                    "broadcast_buffers=False to DistributedDataParallel, or run the model first."
                ) from error
            return not self.ranks.any(not needs_backward, self.flat.device)
        if not (needs_backward or has_grads):
            raise RuntimeError(
                f"The closure failed on rank {self.ranks.rank} before backward, where the other "
                "ranks may be waiting for it, so the trial cannot be retried. Under DDP, return "
                "the loss without calling backward. Under FSDP2, make the loss NaN instead."
            ) from error
        return needs_backward


_UNREACHED = (
    "The closure's loss reaches none of the optimizer's parameters. Check that they require "
    "grad, that the model uses these very tensors, and that nothing detaches the loss "
    f"(.item(), .detach(), torch.no_grad()). Write:\n{TEMPLATE}"
)


def _nan() -> Tensor:
    return torch.tensor(math.nan, dtype=torch.float64, device="cpu")
