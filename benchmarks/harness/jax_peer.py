"""JAX and Optimistix as peers, on one thread and in float64."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any


def loaded_jax() -> Any:
    """The module. It reads its flags when it is first imported."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


def fitted(residuals: Callable[[Any, Any], Any], start: Any, data: Any) -> Any:
    """One fit by Optimistix's Levenberg-Marquardt, which has implicit gradients."""
    import optimistix

    solver = optimistix.LevenbergMarquardt(1e-8, 1e-8)
    return optimistix.least_squares(residuals, solver, start, data, throw=False).value
