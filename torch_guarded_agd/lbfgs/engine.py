"""Pickles of release 0.2 name this module."""

from __future__ import annotations

from typing import Any

from torch import Tensor

from ..core.optim.groups import params_of
from ..core.saving.checkpoint import KEY


class Engine:
    """What is left of the second optimizer that such a pickle holds inside an `LBFGS`."""

    param_groups: list[dict[str, Any]]

    def saved_run(self) -> tuple[list[Tensor], Any]:
        """Its parameters, and its packed run."""
        return params_of(self.param_groups), self.param_groups[0][KEY]
