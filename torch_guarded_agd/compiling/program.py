"""A trace as compiled code, which comes from this process, from torch's cache, or from Inductor."""

from __future__ import annotations

import hashlib
import math
import os
import warnings
from collections.abc import Sequence, Set
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch
from torch import Tensor
from torch.fx import Graph

from ..core import internals
from ..running.progress import announced
from .masks import with_float_masks
from .replay import late_numbers, replay
from .rows_last import with_rows_last
from .trace import Trace, Untraceable

MOST_KERNELS = 5000
"""A longer trace is refused. A thousand kernels take about half a minute, and more take longer."""

_CODE: dict[str, internals.Code] = {}
"""What this process has loaded. Python cannot unload it, so nothing is gained by forgetting it."""


class Program:
    """It serves any trace of one form, and with the same numbers apart from the `late` ones.

    Those have been seen to change, so the code takes them as inputs.
    `rows` is for `with_rows_last`.
    """

    def __init__(
        self, trace: Trace, changing: Set[int] = frozenset(), rows: int | None = None
    ) -> None:
        if (count := len(trace.form.kernels)) > MOST_KERNELS:
            raise Untraceable(
                f"It runs {count:,} operations with its backward pass, and the limit is "
                f"{MOST_KERNELS:,}. Write its loops as operations on whole tensors."
            )
        self.model = Trace(trace.form, trace.numbers, [])
        self.late = sorted(changing and changing & late_numbers(trace.form))
        self.failure = "a test of a branch or an index has failed"
        devices = [own.device for own in trace.inputs]
        self._device = next((own for own in devices if own.type != "cpu"), torch.device("cpu"))
        fixed = [type(own) if i in self.late else own for i, own in enumerate(trace.numbers)]
        self._key = fingerprint(trace.form, fixed, rows)
        self._rows = rows
        self._dtype = next((t.dtype for t in trace.inputs if t.is_floating_point()), torch.float32)

    def serves(self, trace: Trace) -> bool:
        """Whether this code computes what that trace does."""
        if trace.form != self.model.form:
            return False
        kinds = [(type(trace.numbers[i]), type(self.model.numbers[i])) for i in self.late]
        return trace.differing_numbers(self.model) <= {*self.late} and all(a is b for a, b in kinds)

    def inputs_for(self, trace: Trace) -> list[Tensor]:
        """What `outputs` needs."""
        late = [trace.numbers[i] for i in self.late]
        kinds = {float: torch.float64, int: torch.int64}
        return trace.inputs + [
            torch.tensor(n, dtype=kinds[type(n)], device=self._device) for n in late
        ]

    def load(self) -> bool:
        """Take the code from a cache, if it is there. A damaged entry counts as none."""
        if self._key not in _CODE:
            with suppress(Exception):
                file = self._index().read_text("utf-8")
                _CODE[self._key] = internals.load_inductor_code(file)
        return self._key in _CODE

    def compile(self, trace: Trace) -> None:
        """Get the code, or raise `Untraceable`."""
        count, numbers = len(trace.inputs), list[object](trace.numbers)

        def function(*given: Tensor) -> list[Tensor]:
            for i, number in zip(self.late, given[count:], strict=True):
                numbers[i] = number
            return replay(trace.form, numbers, given[:count])

        with announced("compiling"), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # They speak of torch's insides.
            if self.load():
                return
            inputs = [own.detach() for own in self.inputs_for(trace)]
            try:
                with torch.no_grad(), torch.autocast(self._device.type, enabled=False):
                    _CODE[self._key], file = internals.inductor_code(
                        function, inputs, self._device, self._rewrite
                    )
            except Exception as error:
                raise Untraceable(_excuse(error)) from error
        with suppress(OSError):
            if file:
                self._index().parent.mkdir(exist_ok=True)
                (draft := self._index().with_suffix(f".{os.getpid()}")).write_text(file, "utf-8")
                draft.replace(self._index())

    def outputs(
        self, inputs: Sequence[Tensor], has_effects: bool = True, is_a_loss: bool = False
    ) -> Sequence[Tensor] | None:
        """The trace's outputs. None if a branch, a mask or an error makes this call another one.

        With `is_a_loss`, also None if the first output is not finite, since the closure may then
        have an answer of its own. A call that returns None has changed nothing.
        """
        try:
            results = self._run(inputs)
        except Exception as error:  # An eager call raises the right one.
            self.failure = _short(error)
            return None
        count, changed = len(self.model.form.outputs), self.model.form.changed
        if len(results) > count + len(changed) and not results[-1]:
            return None
        if is_a_loss and not math.isfinite(results[0].item()):
            return None
        if changed and has_effects:
            internals.copy_all([inputs[i] for i in changed], results[count:][: len(changed)])
        return results[:count]

    def _rewrite(self, graph: Graph) -> Graph:
        if self._device.type != "cpu":
            return with_rows_last(graph, self._rows or 0)
        graph = with_float_masks(graph, self._dtype) if self._rows else graph
        return with_rows_last(graph, self._rows)

    def _run(self, inputs: Sequence[Tensor]) -> Sequence[Tensor]:
        if self._device.type != "cuda":
            return _CODE[self._key]([*inputs])
        torch.compiler.cudagraph_mark_step_begin()  # A graph's results are in reused memory.
        return [own.clone() for own in _CODE[self._key]([own.detach() for own in inputs])]

    def _index(self) -> Path:
        return Path(internals.inductor_folder(), "torch_guarded_agd", self._key)


def fingerprint(*parts: object) -> str:
    """A hash of their `repr`, and of all else that compiled code depends on."""
    kind = torch.backends.cpu.get_cpu_capability()
    strict = torch.are_deterministic_algorithms_enabled()
    setting = [torch.__version__, kind, torch.get_num_threads(), strict, torch.get_default_dtype()]
    return hashlib.sha256(repr((parts, setting, _own_source())).encode()).hexdigest()


@cache
def _own_source() -> str:
    files = [*sorted(Path(__file__).parent.glob("*.py")), Path(internals.__file__)]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


def _short(error: Exception) -> str:
    first = next((line for line in str(error).splitlines() if line.strip()), "")
    return f"{type(error).__name__}: {first[:200]}"


def _excuse(error: Exception) -> str:
    text = _short(error)
    if "C++ compiler" in str(error) or "CxxCompiler" in text:
        return "torch finds no working C++ compiler. Install g++ or clang++, or name one in CXX."
    return f"torch cannot compile it ({text})."
