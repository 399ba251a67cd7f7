"""Full precision for the optimizer's own matrix products, whatever the user has set for theirs."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch


class _Setting(NamedTuple):
    """torch has an older switch for all backends, and a newer one for each.

    Attributes:
        overall: None if only the newer switches describe the setting.
    """

    overall: str | None
    each: list[str]


def _backends() -> list[Any]:
    candidates = (torch.backends.cuda.matmul, getattr(torch.backends.mkldnn, "matmul", None))
    return [backend for backend in candidates if hasattr(backend, "fp32_precision")]


def _get() -> _Setting:
    try:
        overall = torch.get_float32_matmul_precision()
    except RuntimeError:
        overall = None
    return _Setting(overall, [backend.fp32_precision for backend in _backends()])


def _set(setting: _Setting) -> None:
    if setting.overall is not None:
        torch.set_float32_matmul_precision(setting.overall)
    for backend, value in zip(_backends(), setting.each, strict=True):
        backend.fp32_precision = value


class Precision:
    """Switches TF32 and its like off in `own`, and back on in `users`."""

    def __init__(self) -> None:
        self._users: _Setting | None = None

    @contextmanager
    def own(self) -> Iterator[None]:
        """Around a whole step."""
        self._enter()
        try:
            yield
        finally:
            self._leave()

    @contextmanager
    def users(self) -> Iterator[None]:
        """Around the user's code, inside `own`."""
        was_set = self._users is not None
        self._leave()
        try:
            yield
        finally:
            if was_set:
                self._enter()

    def _enter(self) -> None:
        now = _get()
        if now.overall != "highest" or not set(now.each) <= {"none", "ieee"}:
            self._users = now
            _set(_Setting(now.overall and "highest", ["ieee"] * len(now.each)))

    def _leave(self) -> None:
        if self._users is not None:
            _set(self._users)
            self._users = None
