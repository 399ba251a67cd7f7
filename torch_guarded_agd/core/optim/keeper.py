"""What an optimizer keeps from one step to the next."""

from __future__ import annotations

import weakref
from collections import OrderedDict, UserDict
from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any

from torch import Tensor

from ..evaluation.evaluator import Closure, Evaluator
from ..evaluation.oracle import Tally
from ..report import warn
from ..saving import checkpoint
from .accumulation import AccumulationWatch
from .driver import Driver


class Keeper:
    """The run, and notes about the closure that are no part of a saved state."""

    def __init__(self, name: str, warned: frozenset[str] = frozenset()) -> None:
        self.name, self.warned, self.watch = name, warned, AccumulationWatch()
        self.driver: Driver | None = None
        self.evaluator: Evaluator | None = None
        self._first_tally = Tally()
        self._drafts: list[weakref.ref[Draft]] | None = None  # None outside the closure.

    @property
    def tally(self) -> Tally:
        """It counts the closure's calls, also while there is no run yet."""
        return self.driver.run.tally if self.driver else self._first_tally

    def warn_once(self, topic: str, message: str) -> None:
        """Warn, unless this optimizer has done so on this topic."""
        if topic not in self.warned:
            self.warned |= {topic}
            warn(message)

    def pack(self, params: Sequence[Tensor], compact: bool = False) -> dict[str, Any]:
        """The run as plain data that shares its tensors."""
        return checkpoint.pack(self.name, params, self.driver, compact)

    def pack_when_read(self, params: Sequence[Tensor]) -> dict[str, Any]:
        """`pack`, for the end of a step. Mostly nothing reads it before the next one."""
        return Draft.of(lambda: self.pack(params))

    def unpack(self, params: Sequence[Tensor], packed: Any) -> list[Any]:
        """Take up a copy of a packed or sealed run, and return its `new_options`."""
        self.driver, new_options = checkpoint.unpack(self.name, params, packed, Driver)
        return new_options

    def seal(
        self, params: Sequence[Tensor], new_options: Sequence[Any] = (), compact: bool = False
    ) -> dict[str, Any]:
        """The run as a `state_dict` holds it. Unless it is `compact`, its size does not grow."""
        draft = Draft.of(lambda: checkpoint.seal(self.pack(params, compact), new_options))
        if self._drafts is None or not (self.driver and self.driver.run.is_attached):
            return {checkpoint.shard_key(params): (draft.data,)}
        self._drafts.append(weakref.ref(draft))
        return {checkpoint.shard_key(params): (draft,)}

    def with_drafts(self, closure: Closure) -> Closure:
        """Wrap `closure` so that `seal` gives drafts in it. Those that outlive it are filled."""

        @wraps(closure)
        def watched() -> Any:
            try:
                self._drafts = []
                return closure()
            finally:
                drafts, self._drafts = self._drafts or [], None
                for draft in (reference() for reference in drafts):
                    if draft is not None:
                        len(draft)  # Reading it makes it.

        return watched


class Draft(UserDict[str, Any], dict[str, Any]):  # type: ignore[misc]
    """A dict that is made when it is first read.

    Scripts ask for a `state_dict` in each closure call, only to read a counter beside the run.
    """

    make: Callable[[], dict[str, Any]]

    @classmethod
    def of(cls, make: Callable[[], dict[str, Any]]) -> Draft:
        """A draft that `make` will fill. `__init__` is skipped, since it would set `data`."""
        draft = cls.__new__(cls)
        draft.make = make
        return draft

    @cached_property
    def data(self) -> dict[str, Any]:  # type: ignore[override]
        return self.make()

    def __reduce__(self) -> tuple[Any, ...]:
        return OrderedDict, (), None, None, iter(self.items())
