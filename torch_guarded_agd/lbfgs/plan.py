"""torch's options as a plan for the method of `GuardedQuasiNewton`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from ..compiling.evaluator import evaluator_for
from ..core.optim.groups import params_of
from ..core.optim.session import Plan
from ..core.run import Method, Run
from ..core.vectors.capacity import room
from ..core.vectors.ranks import GroupOption
from ..guarded.base import geometry_for
from ..guarded.guard import Guard
from ..guarded.ledger import Ledger
from ..quasi_newton.memory import most_rows
from ..quasi_newton.steps import QuasiNewton
from .options import Options
from .torch_state import take_pairs

_GEOMETRY_PAIRS = 8
"""The geometry takes the memory of this many pairs, so a shorter history goes without it."""

_MOST_PAIRS = 250
"""torch allocates pairs as they come, so scripts get away with a huge history_size. Here they are
allocated at once. So there are at most so many, or as many as fit into a full matrix's memory."""

_MEMORY_SHARE = 0.25
"""The pairs get at most this share of the device's memory."""


def plan_of(
    groups: Sequence[Mapping[str, Any]],
    options: Options,
    torch_state: Mapping[str, Any],
    retry_on: tuple[type[BaseException], ...],
    process_group: GroupOption,
    is_step: bool,
) -> Plan:
    """A new run takes the pairs in `torch_state`, which is empty unless one has been loaded."""
    vectors = 2 * options.history_size

    def start(run: Run) -> Method:
        run.entrywise, guess = True, run.first_step(None) * options.first_scale
        cheap = QuasiNewton.start(run, min(vectors, _room_for(run)), run.first_step(guess))
        take_pairs(run, cheap, torch_state, params_of(groups))
        return Guard(cheap, Ledger.start(run), "regenerate")

    precondition = options.precondition and options.history_size >= _GEOMETRY_PAIRS
    fixed = {"history_size": vectors, "precondition": precondition}
    tol = options.tolerance_grad if options.tolerance_grad > 0 else None
    return Plan(
        groups,
        start,
        lambda run, x: geometry_for(run, fixed, x),
        fixed,
        tol,
        retry_on,
        process_group,
        maximize=bool(options.maximize),
        max_step=options.max_step,
        may_be_alone=is_step and process_group is None,
        hurries=is_step,
        evaluator=evaluator_for(options.compile),
    )


def _room_for(run: Run) -> int:
    """The most vectors for pairs. All ranks take the number of the one with the least memory."""
    space = run.space
    fits = _MEMORY_SHARE * room(space.device) / (space.dimension * space.dtype.itemsize)
    own = int(min(max(most_rows(run), 2 * _MOST_PAIRS), max(fits, 2)))
    return -int(space.ranks.highest([-own], space.device)[0])
