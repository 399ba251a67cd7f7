"""Runs whose states a release saves, beyond those of the registry.

Each sample is stopped when its state holds the record that it is named for. The problems draw
nothing, so they are the same in any torch.
"""

from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from typing import NamedTuple
from unittest.mock import patch

import torch

from tests.gauss_newton import problems as fits
from tests.helpers import F32, F64, START, bowl, leaf, rosenbrock, small_network
from torch_guarded_agd import (
    LBFGS,
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    covariance,
    least_squares_batch,
    minimize,
    minimize_batch,
)
from torch_guarded_agd.guarded.ledger import Ledger
from torch_guarded_agd.problems import Problem


class Sample(NamedTuple):
    """`holds` is a record's name, and the fields that it must have when the run is stopped.

    The run makes `calls` calls before that is first looked for. `validate` gets the parameters.
    """

    make: Callable
    problem: Callable[[], Problem]
    holds: tuple[str, dict]
    context: Callable = nullcontext
    calls: int = 25
    validate: Callable | None = None

    def run(self, optimizer, problem, **options):
        validate = self.validate and partial(self.validate, problem.params)
        return minimize(optimizer, problem.loss, validate=validate, **options)


def valley():
    x = leaf([-0.4, 0.3] * 3)
    return Problem([x], lambda: rosenbrock(x))


def offset_bowl(size):
    x, weights = leaf(torch.ones(size)), torch.linspace(1, 9, size, dtype=F64)
    return Problem([x], lambda: 1 + (weights * (x - 2).cosh()).sum())


def kinked():
    x = leaf(START)
    return Problem([x], lambda: bowl(x) + 3 * (x[0] - 0.5).abs())


def decay_fit():
    return Problem(*fits.curve())


def small_pinn():
    return Problem(*fits.pinn(20, 6))


def off_centre(params):
    """A validation error that stops falling at once, so that the search for a decay begins."""
    return sum(param.detach().square().sum() for param in params)


def two_decays(make, params):
    return make([{"params": params[:2], "weight_decay": 0.02}, {"params": params[2:]}])


def two_groups(make, params):
    bounds = {"lower": -0.6, "upper": torch.full((3,), 0.7, dtype=F64)}
    return make([{"params": params[:1], **bounds}, {"params": params[1:], "lower": -0.8}])


_FACTORS, _BOX, _RUN = ("Choice", {"kind": 2}), ("Box", {}), ("Run", {})
_AXES, _GRADIENTS = ("AxisCheck", {"directions": 2}), ("GradientCheck", {"directions": 2})
_BENDING = ("Bending", {})
_never_paid = partial(patch.object, Ledger, "is_paid", False)  # Healthy runs are seldom audited.

SAMPLES = {
    "bounds-AGD": Sample(partial(two_groups, GuardedAGD), small_network, _BOX),
    "bounds-QuasiNewton": Sample(partial(two_groups, GuardedQuasiNewton), small_network, _BOX),
    "bounds-LBFGS": Sample(partial(two_groups, LBFGS), small_network, _BOX),
    "bounds-full-matrix": Sample(partial(GuardedQuasiNewton, upper=0.9), valley, ("Dense", {})),
    "factors-AGD": Sample(GuardedAGD, partial(small_network, F32), _FACTORS),
    "factors-QuasiNewton": Sample(GuardedQuasiNewton, partial(small_network, F32), _FACTORS),
    "full-matrix": Sample(GuardedQuasiNewton, valley, ("Dense", {})),
    "LBFGS": Sample(partial(LBFGS, history_size=10), small_network, ("Pairs", {"count": 25})),
    "audit": Sample(GuardedAGD, small_network, ("UntilGuilty", {"t": 3}), _never_paid),
    "check-small": Sample(GuardedAGD, partial(offset_bowl, 5), _AXES),
    "check-large": Sample(GuardedAGD, partial(offset_bowl, 20), _GRADIENTS),
    "diagnosis": Sample(GuardedQuasiNewton, kinked, ("Diagnosis", {})),
    "restriction": Sample(
        partial(GuardedQuasiNewton, upper=torch.linspace(1, 3, 20), history_size=6),
        partial(offset_bowl, 20),
        ("Restriction", {"kind": 0}),
        calls=6,
    ),
    "GaussNewton-curve": Sample(GuardedGaussNewton, decay_fit, _BENDING, calls=3),
    "GaussNewton-bounds-robust": Sample(
        partial(GuardedGaussNewton, lower=0, robust="huber", robust_scale=0.1),
        decay_fit,
        _BENDING,
        calls=3,
    ),
    "GaussNewton-network": Sample(GuardedGaussNewton, small_pinn, _BENDING, calls=125),
    "decay-QuasiNewton": Sample(partial(GuardedQuasiNewton, weight_decay=0.01), valley, _RUN),
    "decay-groups-AGD": Sample(partial(two_decays, GuardedAGD), small_network, _RUN),
    "decay-groups-LBFGS": Sample(partial(two_decays, LBFGS), small_network, _RUN),
    "decay-GaussNewton": Sample(
        partial(GuardedGaussNewton, weight_decay=0.01), decay_fit, _BENDING, calls=3
    ),
    "decay-auto": Sample(
        partial(GuardedQuasiNewton, weight_decay="auto"),
        small_network,
        _RUN,
        calls=150,
        validate=off_centre,
    ),
    "max-step-QuasiNewton": Sample(partial(GuardedQuasiNewton, max_step=0.05), valley, _RUN),
    "max-step-AGD": Sample(partial(GuardedAGD, max_step=0.05), valley, _RUN),
    "max-step-LBFGS": Sample(partial(LBFGS, max_step=0.05), valley, _RUN),
}

DISTRIBUTED = ("bounds-QuasiNewton", "factors-AGD", "GaussNewton-curve", "decay-groups-AGD")
"""These are also saved through torch.distributed.checkpoint, nested and flattened."""


def results():
    """What the functions return, by name. Users pickle these too."""
    (p,), closure = fits.curve()
    p.data.clamp_(max=3.0)
    minimize(GuardedGaussNewton([p], upper=3.0), closure)
    starts = torch.tensor([[10.0, 0.2, 0.0], [1.0, 1.0, torch.nan]], dtype=F64)
    fitted = least_squares_batch(torch.vmap(fits.decay), starts)
    assert fitted.status  # It is cached, and then pickled too.
    return {
        "covariance": covariance({"p": p, "frozen": torch.ones(2)}, closure, upper=3.0),
        "least_squares_batch": fitted,
        "minimize_batch": minimize_batch(torch.vmap(bowl), starts),
    }
