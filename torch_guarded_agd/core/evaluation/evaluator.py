"""The evaluator: from the parameters to the loss, its flat gradient and its terms.

It accepts a closure in any of the styles that people write, and hides which one that is.
"""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..internals import nodes_made
from ..vectors.flat import FlatView
from ..vectors.ranks import GroupOption, Ranks, mesh_device, shard_of
from ..vectors.space import Space
from .outsiders import outsiders, sparing, untouched
from .returned import TEMPLATE, Traced, loss_and_terms, whole
from .strong_zeros import StrongZeros
from .wrappers import Shards, Traffic

Closure = Callable[[], Any]


class NoGradient(ValueError):
    """The closure left no gradient, and none can be had from its loss."""


@dataclass
class Evaluation:
    """One closure call.

    Attributes:
        x: The parameters afterwards, since a closure may change them. None if it cannot have.
        loss, terms: Detached scalars. The loss is NaN if the call failed.
        reached: For each parameter, whether the loss depends on it.
        returned, error: What the closure returned, or the exception that failed it.
    """

    x: Tensor | None
    loss: Tensor
    gradient: Tensor
    terms: dict[str, Tensor]
    reached: list[bool]
    returned: Any
    error: BaseException | None


class Evaluator:
    """Each step lends it a closure. It lives for as long as the parameters are the same tensors.

    Attributes:
        traced, slope: The latest call's result and its gradient, if they still have their graphs.
        strong_zeros: If set, the backward passes that are left to the evaluator use it.
        is_resumed: Whether the run is older than this evaluator.
        needs_graphs, has_graph: Whether calls must make graphs, and whether the latest has.
        note: `Report.compile_note`.

    `is_resumed`, `needs_graphs`, `has_graph` and `note` matter only to the package `compiling`.
    """

    def __init__(self, flat: FlatView, is_resumed: bool = False) -> None:
        self.flat, self.shards, self.is_resumed = flat, Shards(flat.params), is_resumed
        self.note, self.has_graph = "", True
        self._refilled: dict[object, list[Tensor | None]] = {}
        self.strong_zeros: StrongZeros | None = None

    def begin(
        self,
        closure: Closure,
        group: GroupOption,
        retry_on: tuple[type[BaseException], ...],
        may_be_alone: bool = False,
    ) -> None:
        """Take up the closure of a step.

        With `may_be_alone`, this rank goes on alone if the first call talks to no other rank.
        """
        self.end()
        self._closure, self._retry_on, flat = closure, retry_on, self.flat
        self.ranks = Ranks(group, *shard_of(flat.params), mesh_device(flat.params))
        self.space, self._traffic = Space(flat, self.ranks), Traffic()
        self._may_be_alone = may_be_alone and self.ranks.mesh_device is None
        flat.grad_buffers = self._refilled.get(_code(closure))

    def end(self) -> None:
        """Let go of the closure, and of all that it has made."""
        self._closure, self._outsiders = lambda: None, list[Tensor]()
        self._sparing: dict[str, Any] = {}
        self.needs_graphs = False
        self.traced: Traced | None = None
        self.slope: Tensor | None = None

    @property
    def _is_wrapped(self) -> bool:
        """Whether DDP or FSDP2 may be taking part in the closure."""
        return self.ranks.size > 1 or self.ranks.mesh_device is not None

    @property
    def can_keep_graph(self) -> bool:
        """Whether `keep_graph` can work: only the loss is returned, and no rank has to agree."""
        return self.runs_backward and not self._is_wrapped

    def call(self, first: bool) -> Evaluation:
        """Run the closure and, unless it did, `backward`. A `first` call must be well-formed."""
        if not self._is_wrapped:
            return self._call(first)
        self.shards.release()
        self._traffic.begin()
        call = self._call(first)
        self.shards.release()
        if first and self._may_be_alone and self._traffic.is_silent:
            self.ranks.leave()
        return call

    def review(self, session: Any, is_last: bool) -> None:
        """Called as the `Session` opens, after each iteration, and as it closes."""

    def passes(self) -> AbstractContextManager[Any]:
        """The context in which to run a backward pass through the latest call."""
        return self.strong_zeros.passes() if self.strong_zeros else nullcontext()

    def glance(self) -> Traced | None:
        """Run the closure with no backward pass. None if it fails, or returns a plain loss."""
        try:
            returned = self._forward()
        except self._retry_on:
            return None
        return returned if isinstance(returned, Traced) else None

    def keep_graph(self) -> None:
        """Run the closure to set `slope`. That stays None if it cannot be differentiated twice."""
        try:
            loss, _ = loss_and_terms(self._forward())
        except self._retry_on:
            return
        with torch.enable_grad(), suppress(RuntimeError), self.passes():
            parts = torch.autograd.grad(
                loss, self.flat.params, create_graph=True, allow_unused=True
            )
            self.slope = self.flat.gather(parts)

    def refill(
        self, memory: list[Tensor | None], call: Callable[[], Evaluation]
    ) -> Evaluation | None:
        """Try a failed first `call` again, with the `memory` that `.grad` had.

        A replayed CUDA graph writes its gradient there, and not through autograd. Returns None if
        the closure is of any other kind.
        """
        flat, by_autograd = self.flat, list[Tensor]()
        if self.traced or flat.grad_buffers or all(buffer is None for buffer in memory):
            return None
        flat.grad_buffers = memory
        with ExitStack() as hooks:
            for param in (param for param in flat.params if param.requires_grad):
                hooks.enter_context(param.register_post_accumulate_grad_hook(by_autograd.append))
            result = call()
        if by_autograd or not self.space.any(flat.gather(memory) != 0):
            return None
        self._refilled = {_code(self._closure): memory}
        return result

    def _forward(self) -> Any:
        self.flat.clear_grads()
        self.traced, self.slope, self.has_graph = None, None, True
        torch.clear_autocast_cache()  # It holds casts of the previous point's weights.
        with torch.enable_grad():
            return self._closure()

    def _call(self, first: bool) -> Evaluation:
        made = nodes_made() if first else 0
        try:
            returned, error = self._forward(), None
            loss, terms = loss_and_terms(returned)
        except self._retry_on as caught:
            returned, error = None, caught.with_traceback(None)
            loss, terms = _nan(), {}
        if isinstance(returned, Traced):
            returned.strong_zeros = self.strong_zeros
            self.traced, returned = returned, loss.detach()
        if self.ranks.size > 1:  # All ranks must send the same terms, even after a failure.
            if first:
                self._term_names = sorted(terms)
            terms = {name: terms.get(name, _nan()) for name in self._term_names}
            if loss.requires_grad:
                self._traffic.note_forward()

        has_grads = any(self.flat.reached())
        needs_backward = loss.requires_grad and not has_grads
        if first:
            self.runs_backward = needs_backward
            self._outsiders = outsiders(loss, self.flat.params) if needs_backward else []
            if self._outsiders:
                self._sparing = sparing(loss, self.flat.params, made, self._is_wrapped)
        elif self._is_wrapped:
            needs_backward = self._agree(needs_backward, has_grads, error)
        if needs_backward:
            error = self._backward(loss)

        flat, loss, reached = self.flat, whole(loss), self.flat.reached()
        if first and error is None and not any(reached) and math.isfinite(loss.item()):
            raise self._unreached()
        loss = loss if error is None and any(reached) else _nan()
        gradient = flat.gather(flat.grads())
        return Evaluation(flat.read(), loss, gradient, terms, reached, returned, error)

    def _backward(self, loss: Tensor) -> BaseException | None:
        if self.traced and self.traced.fill_grads(self.flat.params):
            return None
        try:
            with untouched(self._outsiders) if self._outsiders else nullcontext(), self.passes():
                options: dict[str, Any] = {"retain_graph": self.traced is not None}
                loss.backward(**options | self._sparing)
        except self._retry_on as caught:
            return caught.with_traceback(None)
        except RuntimeError as caught:
            if "second time" in str(caught) and not any(self.flat.reached()):
                raise self._unreached() from caught
            raise
        return None

    def _unreached(self) -> NoGradient:
        return NoGradient(
            "The closure's loss reaches none of the optimizer's parameters. Check that they "
            "require grad, that the model uses these very tensors, and that nothing detaches the "
            "loss (.item(), .detach(), torch.no_grad())."
            + f" Write:\n{TEMPLATE}"
            * (self.traced is None)
        )

    def _agree(self, needs_backward: bool, has_grads: bool, error: BaseException | None) -> bool:
        """Keep the ranks' collectives matched when one has nothing to send into `backward`."""
        if self.runs_backward and self.ranks.mesh_device is None:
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


def _code(closure: Closure) -> object:
    """The same for closures that one `def` has made."""
    closure = inspect.unwrap(closure)
    return getattr(closure, "__code__", type(closure))


def _nan() -> Tensor:
    return torch.tensor(math.nan, dtype=torch.float64, device="cpu")
