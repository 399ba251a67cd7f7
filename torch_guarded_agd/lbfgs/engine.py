"""The optimizer that does the work of `LBFGS`, set anew from its groups before each step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..core.evaluation.closure import Closure
from ..core.evaluation.oracle import Oracle
from ..core.optim import checkpoint
from ..core.optim.bounds import NO_BOUND
from ..core.run import Method, Run
from ..core.vectors.capacity import room
from ..guarded.guard import Guard
from ..guarded.ledger import Ledger
from ..quasi_newton.optimizer import GuardedQuasiNewton
from ..quasi_newton.steps import QuasiNewton
from .options import Options
from .torch_state import take_pairs

_GEOMETRY_PAIRS = 8
"""The geometry takes the memory of this many pairs, so a shorter history goes without it."""

_MEMORY_SHARE = 0.25
"""torch allocates pairs as they come, so scripts get away with a huge history_size. Here they are
allocated at once, and so get at most this share of the memory."""


class Engine(GuardedQuasiNewton):
    """`GuardedQuasiNewton` with an entrywise tolerance, a sign, and torch's pairs to start from.

    Attributes:
        torch_state: A loaded state of torch's, until a run has taken its pairs.
    """

    torch_state: Mapping[str, Any] | None = None
    _outer: Options

    def follow(self, groups: Sequence[Mapping[str, Any]]) -> Options:
        """Take up the parameters, bounds and options of `groups`."""
        self._outer = options = Options.of(groups)
        own = {
            "tol": options.tolerance_grad if options.tolerance_grad > 0 else None,
            "history_size": 2 * options.history_size,
            "precondition": options.history_size >= _GEOMETRY_PAIRS,
        }
        first, self.param_groups = self.param_groups[0] | own, []
        for key in ("param_names", checkpoint.KEY):
            first.pop(key, None)
        for group in groups:
            taken = {key: group[key] for key in ("params", "param_names") if key in group}
            bounds = {key: group.get(key) for key in NO_BOUND}
            self.param_groups.append(first | taken | bounds)
        return options

    def save(self) -> dict[str, Any]:
        """The run alone, as in a `state_dict`."""
        self._pack()
        return self._sealed_run(self.param_groups[0][checkpoint.KEY], [])

    def load(self, saved: Any) -> None:
        """Resume what `save` returned."""
        self._driver = checkpoint.unpack(self._name(), self._params(), saved).driver

    def _name(self) -> str:
        return "LBFGS"

    def _oracle(self, closure: Closure, budget: float) -> Oracle:
        oracle = super()._oracle(closure, budget)
        oracle.maximize = bool(self._outer.maximize)
        return oracle

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        space, run.entrywise = run.space, True
        fits = _MEMORY_SHARE * room(space.device) / (space.dimension * space.dtype.itemsize)
        rows = int(min(options["history_size"], max(fits, 2)))
        guess = run.first_step(None) * (self._outer.lr or 1.0)
        cheap = QuasiNewton.start(run, rows, run.first_step(guess))
        if self.torch_state:
            take_pairs(run, cheap, self.torch_state, self._params())
            self.torch_state = None
        return Guard(cheap, Ledger.start(run), "regenerate")
