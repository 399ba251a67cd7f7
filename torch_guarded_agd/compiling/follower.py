"""Following a function as it changes: which program serves it now, and when to stop trying."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .program import Program
from .trace import Trace, Untraceable, memory_of

_MOST_PROGRAMS = 4
"""A function is compiled at most this often."""

_MOST_MISSES = 8
"""The calls that compiled code cannot serve may be this far ahead of those that it can."""

_FORGIVEN = 1 / 4
"""Each compiled call lowers the count of misses by this. A traced call costs a few plain ones."""


class Follower:
    """A trace is trusted once the next one, at another point, is the same.

    A counter, or a value that has come from the parameters by way of Python, would differ.

    Attributes:
        trace: The one that `run` computes; None while no trace is trusted.
    """

    def __init__(self) -> None:
        self._programs: list[Program] = []
        self._latest: tuple[Trace, Tensor] | None = None
        self._misses = 0.0
        self.trace: Trace | None = None

    def see(self, trace: Trace, point: Tensor, may_have_changed: bool) -> bool:
        """Take in a call at `point`, and say whether `run` now computes the same.

        Between steps the function `may_have_changed`. A known program then takes the new data at
        once, with no second trace as proof.
        """
        if self.trace and not trace.difference(self.trace):
            self.miss(f"Its compiled code fails where it does not ({self._program.failure}).")
            return True
        known = next((program for program in self._programs if program.serves(trace)), None)
        before, self._latest = self._latest, (trace, point)
        difference = trace.difference(before[0]) if before else ""
        is_proven = before is not None and not difference and not torch.equal(before[1], point)
        if not (known and may_have_changed):
            self.miss(
                f"From call to call, {difference or 'it takes other branches'}. Look for branches, "
                "masks, NumPy, counters and random numbers that go into the result."
            )
        if is_adopted := bool(is_proven or (known and may_have_changed)):
            self._adopt(known or self._new_program(trace), trace)
        return is_adopted

    def resume(self, trace: Trace) -> bool:
        """`see` for the first call of a loaded run, which uses at once the code that it had."""
        if is_cached := (program := Program(trace)).load():
            self._programs.append(program)
            self._adopt(program, trace)
        return is_cached

    def miss(self, reason: str) -> None:
        """Count a call that no program has served. Too many raise `Untraceable`."""
        self._misses += 1
        if self._misses > _MOST_MISSES:
            raise Untraceable(reason)

    def run(self, has_effects: bool = True) -> Sequence[Tensor] | None:
        """See `Program.outputs`."""
        outputs = self._program.outputs(self._inputs, has_effects, is_a_loss=True)
        if outputs is not None:
            self._misses = max(self._misses - _FORGIVEN, 0.0)
        return outputs

    def _adopt(self, program: Program, trace: Trace) -> None:
        self._program, self._inputs = program, program.inputs_for(trace)
        self.trace, self._latest = trace, None

    def _new_program(self, trace: Trace) -> Program:
        if len(self._programs) == _MOST_PROGRAMS:
            raise Untraceable(
                f"It has been compiled {_MOST_PROGRAMS} times, and has changed again. Keep its "
                "branches and shapes the same, and hold numbers that change in tensors."
            )
        memory = [*map(memory_of, trace.inputs)]
        if any(memory.count(memory[i]) > 1 for i in trace.form.changed):
            raise Untraceable("It changes a tensor in place that shares its memory with another.")
        alike = (own.model for own in self._programs if own.model.form == trace.form)
        program = Program(trace, set().union(*map(trace.differing_numbers, alike)))
        program.compile(trace)
        self._programs.append(program)
        return program
