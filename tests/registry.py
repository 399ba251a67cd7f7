"""Every optimizer, as the contract suite sees it. A new method needs only an entry here."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import pytest
import torch

from torch_guarded_agd import LBFGS, GuardedAGD, GuardedGaussNewton, GuardedQuasiNewton, classic

# The properties that an entry can be exempt from. Each exemption gives its reason.
UNIT_FREE = "unit-free"  # Needs no constant in the loss's units.
ADAPTS = "adapts"  # Lengthens its steps where the loss flattens, so it is quick on any test loss.
ENDS = "ends"  # Descends, and comes to an end.
UNTIL_PRECISION = "until precision"  # Accepts tol=None and tol=0.
LOSS = "loss"  # Takes the closure's loss as it is: to the last bit, of any sign, with `backward`.
OWN_OPTIONS = "own options"  # Has this package's options, such as `tol`, and its layout of a state.

RESIDUALS = "it takes residuals; tests/gauss_newton/test_contract.py has these rows for them"
TORCHS = "it has torch's options and state; tests/lbfgs has these rows for them"
GIVEN = "its constants are in the loss's units, and are right only for `bowl`"
ONLY_SHORTENS = "its step never grows, so one steep place slows it by that place's curvature"
SAMPLER = "it samples the Gibbs measure: it goes uphill by design and has no limit point"


@dataclass(frozen=True)
class Entry:
    name: str
    make: Callable
    exempt: dict[str, str] = field(default_factory=dict)
    second_order: bool = False

    def __call__(self, params, **options):
        return self.make(params, **options)


def _given(name, make, **more):
    return Entry(name, make, {UNIT_FREE: GIVEN, ADAPTS: ONLY_SHORTENS, **more})


def _semi_adaptive(name, make):
    return Entry(name, make, {ADAPTS: ONLY_SHORTENS})


def _lbfgs(params, tol=None, **options):
    """With no other limit on a step than `max_iter`."""
    limits = {"max_eval": math.inf, "tolerance_grad": tol or 0, "tolerance_change": 0}
    return LBFGS(params, **limits, **options)


class OnTheRoot(GuardedGaussNewton):
    """Takes the suite's closures: the root of a loss is its one residual."""

    def _open(self, closure, *more):
        def root():
            loss = closure()
            return loss.view(1).abs().clamp(min=1e-300).sqrt() if torch.is_tensor(loss) else loss

        return super()._open(closure and root, *more)


_theory = partial(GuardedAGD.theory, L1=7, tol=1e-6)
_needs_tol = {UNTIL_PRECISION: "its α is defined by ε, which must be above 0"}

REGISTRY = [
    Entry("GuardedAGD", GuardedAGD),
    Entry("GuardedAGD-second-order", partial(GuardedAGD, second_order=True), second_order=True),
    Entry("GuardedAGD-raw", partial(GuardedAGD, precondition=False)),
    Entry("GuardedQuasiNewton-raw", partial(GuardedQuasiNewton, precondition=False)),
    Entry("GuardedQuasiNewton", GuardedQuasiNewton),
    Entry("GuardedQuasiNewton-short", partial(GuardedQuasiNewton, history_size=4)),
    Entry(
        "GuardedQuasiNewton-second-order",
        partial(GuardedQuasiNewton, second_order=True),
        second_order=True,
    ),
    Entry("GuardedGaussNewton", OnTheRoot, {LOSS: RESIDUALS}),
    Entry("LBFGS", _lbfgs, {OWN_OPTIONS: TORCHS}),
    _given("paper", GuardedAGD.paper),
    _given("theory-L2", partial(_theory, L2=3), **_needs_tol),
    _given("theory-L3", partial(_theory, L3=3), **_needs_tol),
    Entry("GradientDescent", classic.GradientDescent),
    Entry("GradientDescent-exact", partial(classic.GradientDescent, step="exact")),
    _semi_adaptive("GradientDescent-semi", partial(classic.GradientDescent, step="semi-adaptive")),
    _given("GradientDescent-fixed", partial(classic.GradientDescent, step="fixed", lr=0.15)),
    _given("HeavyBall", partial(classic.HeavyBall, lr=0.25, momentum=0.3)),
    _semi_adaptive("Nesterov", classic.Nesterov),
    _semi_adaptive("RestartedAGD", classic.RestartedAGD),
    Entry("NonlinearCG", classic.NonlinearCG),
    _given("AlmostConvexAGD", partial(classic.AlmostConvexAGD, gamma=0.2, L=7)),
    Entry("AcceleratedNonconvex", classic.AcceleratedNonconvex, {ADAPTS: ONLY_SHORTENS}, True),
    Entry("NegativeCurvatureDescent", classic.NegativeCurvatureDescent, second_order=True),
    Entry("Newton", classic.Newton, second_order=True),
    Entry("NewtonCG", classic.NewtonCG, second_order=True),
    Entry("CubicNewton", classic.CubicNewton, second_order=True),
    Entry("TrustRegion", classic.TrustRegion, second_order=True),
    _given("Langevin", partial(classic.Langevin, lr=0.1, temperature=1e-4), **{ENDS: SAMPLER}),
    Entry("PerturbedGD", classic.PerturbedGD, {ADAPTS: ONLY_SHORTENS}, True),
    Entry("PerturbedAGD", classic.PerturbedAGD, {ADAPTS: ONLY_SHORTENS}, True),
]
GUARDED = [entry for entry in REGISTRY if entry.name in ("GuardedAGD", "GuardedQuasiNewton")]


def having(*needs):
    return [entry for entry in REGISTRY if not entry.exempt.keys() & set(needs)]


def over(entries):
    """Parametrise a test's `make` over `entries`."""
    return pytest.mark.parametrize("make", entries, ids=lambda entry: entry.name)


def every(*needs, long=False):
    """Parametrise a test's `make` over the optimizers that are exempt from none of `needs`.

    A `long` test is marked slow for all but `GuardedAGD`, `GuardedQuasiNewton` and variants.
    """

    def case(entry):
        slow = long and not entry.name.startswith(("GuardedAGD", "GuardedQuasiNewton"))
        return pytest.param(entry, marks=[pytest.mark.slow] * slow, id=entry.name)

    return pytest.mark.parametrize("make", [case(entry) for entry in having(*needs)])
