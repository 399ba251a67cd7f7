"""Running compiled models as plain code, where a graph is used more than once."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch

from ..core.internals import is_compiler_loaded


def eagerly() -> AbstractContextManager[Any]:
    """Compiled code is one node of the graph, which allows one backward pass and hides the layers.

    Loading the compiler takes a second, so that is left to a program that uses it.
    """
    if not is_compiler_loaded():
        return nullcontext()
    return torch.compiler.set_stance("force_eager")
