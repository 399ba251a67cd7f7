"""Compiled code for the package's own functions around a function of the user's.

Tracing all of that takes far longer than running it. So it is traced once in a process, and later
uses only trace the user's part.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from .program import Program, fingerprint
from .trace import Trace, Untraceable, is_equal
from .tracer import traced

Function = Callable[..., Sequence[Tensor]]
Run = Callable[[Sequence[Tensor]], Sequence[Tensor] | None]


class Template:
    """A program, and where each of its inputs comes from."""

    def __init__(
        self, function: Function, given: Sequence[Tensor], theirs: Sequence[Tensor], rows: int
    ) -> None:
        given = [own.clone() for own in given]  # Two may be the same tensor, this time.
        trace = traced(lambda: function(*given), given)
        self._program = Program(trace, rows=rows)
        self._program.compile(trace)
        places = {id(own): i for i, own in reversed([*enumerate([*given, *theirs])])}
        self._constants = [own for own in trace.inputs if id(own) not in places]
        places |= {id(own): len(given) + len(theirs) + i for i, own in enumerate(self._constants)}
        self._sources = [places[id(own)] for own in trace.inputs]
        # What the user's part makes anew in each call is among the constants.
        self._made = {i: t for i, t in enumerate(theirs) if len(given) + i not in self._sources}

    def serves(self, theirs: Sequence[Tensor]) -> bool:
        """Whether its constants hold for these tensors of the user's."""
        return all(is_equal(theirs[i], own) for i, own in self._made.items())

    def bound(self, theirs: Sequence[Tensor]) -> Run:
        """A function of the given tensors. See `Program.outputs`."""

        def run(given: Sequence[Tensor]) -> Sequence[Tensor] | None:
            tensors = [*given, *theirs, *self._constants]
            return self._program.outputs([tensors[i] for i in self._sources])

        return run


_TEMPLATES: dict[str, Template] = {}
_REFUSALS: dict[str, str] = {}


def compiled(
    function: Function,
    given: Sequence[Tensor],
    setting: object,
    users: Trace | None = None,
    rows: int = 0,
) -> Run:
    """`function` for tensors like those `given`, which are contiguous. It must not change them.

    `setting` must show in its `repr` all else that decides what the function computes.
    """
    theirs = users.inputs if users else []
    layouts = [(own.shape, own.dtype, own.device) for own in given]
    key = fingerprint(setting, layouts, rows, users and (users.form, users.numbers))
    if key not in _TEMPLATES or not _TEMPLATES[key].serves(theirs):
        if key in _REFUSALS:
            raise Untraceable(_REFUSALS[key])
        try:
            _TEMPLATES[key] = Template(function, given, theirs, rows)
        except Untraceable as reason:
            _REFUSALS[key] = str(reason)
            raise
    return _TEMPLATES[key].bound(theirs)
