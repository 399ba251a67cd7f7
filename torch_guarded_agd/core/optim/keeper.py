"""What an optimizer keeps from one step to the next."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..report import Report
from ..saving import checkpoint
from ..saving.snapshot import Snapshots
from ..vectors.flat import FlatView
from .accumulation import AccumulationWatch
from .driver import Driver


@dataclass(eq=False)
class Keeper:
    """The run, and notes about the closure that are no part of a saved state.

    Attributes:
        name: The optimizer's, for messages and saved states.
        false_starts: Closure calls made while there was no run to count them.
        grad_buffers: The code of a closure that refills the memory of `.grad`, and that memory.
        flat: The last step's view of the parameters, which the next may use again.
    """

    name: str
    driver: Driver | None = None
    warned: frozenset[str] = frozenset()
    false_starts: int = 0
    grad_buffers: tuple[object, list[Tensor | None]] | None = None
    flat: FlatView | None = None
    watch: AccumulationWatch = field(default_factory=AccumulationWatch)
    snapshots: Snapshots = field(default_factory=Snapshots)

    @property
    def done(self) -> bool:
        """Whether the run has ended."""
        return self.driver is not None and self.driver.done

    @property
    def is_stale(self) -> bool:
        """Whether the loss has been said to change, and has not been evaluated since."""
        return self.driver is not None and self.driver.run.is_stale

    @property
    def report(self) -> Report:
        """Where the run stands."""
        return self.driver.run.report() if self.driver else Report(evaluations=self.false_starts)

    @property
    def counts(self) -> tuple[int, int]:
        """The iterations and the closure calls so far."""
        run = self.driver and self.driver.run
        return (run.iterations, run.tally.calls) if run else (0, self.false_starts)

    def loss_changed(self) -> None:
        """Have the best point evaluated again before the next iteration."""
        if self.driver is not None:
            self.driver.run.is_stale = True

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless this optimizer has done so on this topic."""
        if topic not in self.warned:
            self.warned |= {topic}
            warnings.warn(message, UserWarning, stacklevel=3)

    def pack(self, params: Sequence[Tensor]) -> dict[str, Any]:
        """The run as plain data that shares its tensors."""
        return checkpoint.pack(self.name, params, self.driver)

    def seal(
        self, params: Sequence[Tensor], new_options: Sequence[Any] = (), compact: bool = False
    ) -> dict[str, Any]:
        """The run as a `state_dict` holds it. Unless it is `compact`, its size does not grow."""
        run = self.driver and self.driver.run
        in_closure = bool(run and run.is_attached and run.oracle.is_calling)
        packed = checkpoint.pack(self.name, params, self.driver, compact)
        packed = self.snapshots.take(packed, lend=True, to_host=not in_closure)
        return checkpoint.seal(packed, new_options, in_closure)

    def recall(self) -> None:
        """Part the run from the snapshots that the user still holds."""
        self.snapshots.recall(self.driver)

    def unpack(self, params: Sequence[Tensor], packed: Any) -> tuple[Driver | None, list[Any]]:
        """A copy of a packed or sealed run, and its `new_options`. This changes nothing."""
        return checkpoint.unpack(self.name, params, packed, Driver)
