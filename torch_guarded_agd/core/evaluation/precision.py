"""Full precision for the optimizer's own matrix products, whatever the user has set for theirs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import torch


class _Setting(NamedTuple):
    """torch has an older switch for all backends, and a newer one for each.

    Attributes:
        overall: None if only the newer switches describe the setting.
    """

    overall: str | None
    each: list[str]


@cache
def _backends() -> list[Any]:
    candidates = (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    return [backend for backend in candidates if hasattr(backend, "fp32_precision")]


def _get() -> _Setting:
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    return _Setting(overall, [backend.fp32_precision for backend in _backends()])


def _own_values(switches: list[Any]) -> list[str]:
    """What each switch is set to itself. One that is "none" shows the value of a wider switch."""
    backends: Any = torch.backends
    wider = [backends, backends.cudnn] if switches else []
    before = []
    try:
        for switch in wider:
            before.append(switch.fp32_precision)
            switch.fp32_precision = "none"
        return [before[1] if own is backends.cudnn else own.fp32_precision for own in switches]
    finally:
        for switch, value in zip(wider, before, strict=False):
            switch.fp32_precision = value


def _set(setting: _Setting) -> None:
    if setting.overall is not None:
        torch.set_float32_matmul_precision(setting.overall)
    for backend, value in zip(_backends(), setting.each, strict=True):
        backend.fp32_precision = value


class Precision:
    """Switches TF32 and its like off for a step, and back on while the user's code runs."""

    def __init__(self) -> None:
        self._users: _Setting | None = None

    @contextmanager
    def for_a_step(self) -> Iterator[None]:
        """The context of a whole step. It does nothing if the user has full precision too."""
        now = _get()
        if now.overall != "highest" or not set(now.each) <= {"none", "ieee"}:
            self._users = now._replace(each=_own_values(_backends()))
        try:
            self.to_own()
            yield
            self.to_users()
        except BaseException:  # Not `finally`: Ctrl-C may come inside the `to_users` above.
            self.to_users()
            raise

    def to_own(self) -> None:
        """Switch to full precision."""
        if users := self._users:
            _set(_Setting(users.overall and "highest", ["ieee"] * len(users.each)))

    def to_users(self) -> None:
        """Switch back to the setting that the step began with."""
        if self._users:
            _set(self._users)


@contextmanager
def exact_convolutions() -> Iterator[None]:
    """Switch TF32 off in cuDNN's convolutions and RNNs, whose own switches allow it by default."""
    cudnn: Any = torch.backends.cudnn
    # Its wider switch is set too, since `cudnn.flags` leaves the other two to inherit from it.
    kinds = [cudnn, cudnn.conv, cudnn.rnn] if hasattr(cudnn, "fp32_precision") else []
    each = _own_values(kinds)
    try:
        overall = cudnn.allow_tf32
    except RuntimeError:
        overall = None

    def switch(allow: bool | None, values: list[str]) -> None:
        if allow is not None:
            cudnn.allow_tf32 = allow
        for kind, value in zip(kinds, values, strict=True):
            kind.fp32_precision = value

    try:
        switch(overall and False, ["ieee"] * len(kinds))
        yield
    finally:
        switch(overall, each)


@contextmanager
def full_precision() -> Iterator[None]:
    """No TF32, not even in the closure. Differences of gradients would measure only its noise."""
    with Precision().for_a_step(), exact_convolutions():
        yield
