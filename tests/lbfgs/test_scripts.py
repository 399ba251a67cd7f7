"""The rule: a script that works with torch's class ends no worse with ours, or is told why not."""

import math
import random
import warnings
from functools import partial

import pytest
import torch
from torch.nn.functional import binary_cross_entropy_with_logits
from torch.optim import lr_scheduler

from tests.helpers import F32, F64, leaf, rosenbrock
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedGaussNewton, GuardedQuasiNewton

SCHEDULERS = [
    None,
    None,
    partial(lr_scheduler.StepLR, step_size=3, gamma=0.5),
    partial(lr_scheduler.CosineAnnealingLR, T_max=10),
    partial(lr_scheduler.LambdaLR, lr_lambda=lambda step: min(step / 3, 1)),
]


def convex_fit(kind, size, dtype):
    """Parameters, and the loss on some of 640 rows."""
    X = torch.randn(640, size, dtype=dtype) * torch.logspace(0, -0.5, size, dtype=dtype)
    y = X @ torch.randn(size, dtype=dtype) / math.sqrt(size) + torch.randn(640, dtype=dtype) / 2
    w = leaf(torch.zeros(size), dtype)
    losses = {
        "linear": lambda z, y: (z - y).square().mean(),
        "logistic": lambda z, y: binary_cross_entropy_with_logits(z, (y > 0).to(z)),
        "robust": lambda z, y: 5 + 30 * ((z - y).square() + 0.1).sqrt().mean(),
    }
    return [w], lambda rows=slice(None): losses[kind](X[rows] @ w, y[rows])


def draw_script(seed):
    pick = random.Random(seed).choice
    script = {
        "problem": (pick(["linear", "logistic", "robust"]), pick([2, 8, 20]), pick([F32, F64])),
        "options": {
            "lr": pick([1, 1, 0.5, 0.1, 0.01, 0.001]),
            "max_iter": pick([1, 1, 2, 5, 20]),
            "max_eval": pick([None, None, 3, 30]),
            "history_size": pick([1, 5, 100]),
            "line_search_fn": pick([None, "strong_wolfe"]),
            "tolerance_grad": pick([1e-7, 1e-4]),
            "tolerance_change": pick([1e-9, 1e-6, 0]),
        },
        "steps": pick([20, 40]),
        "scheduler": pick(SCHEDULERS),
        "batch": pick([640, 640, 320, 64, 32]),
    }
    return script | {"fresh": script["batch"] == 640 and pick([False, True])}


def run(make, seed, problem, options, steps, scheduler, batch, fresh):
    """The loss on all rows at the start and at the end, and the warnings."""
    torch.manual_seed(seed)
    params, loss = convex_fit(*problem)
    start, optimizer = loss().item(), make(params, **options)
    schedule = scheduler and scheduler(optimizer)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(steps):
            rows = torch.randperm(640)[:batch].sort().values

            def closure(rows=rows):
                params[0].grad = None
                (value := loss(rows)).backward()
                return value.detach()

            (make(params, **options) if fresh else optimizer).step(closure)
            if schedule:
                schedule.step()
    return start, loss().item(), " ".join(str(warning.message) for warning in caught)


def verdict(seed):
    """On changing data both classes end at a random point, so more slack is allowed there."""
    script = draw_script(seed)
    try:
        start, theirs, _ = run(torch.optim.LBFGS, seed, **script)
    except (RuntimeError, ZeroDivisionError):
        return "fails with torch"
    _, ours, told = run(LBFGS, seed, **script)
    if "mini-batches" in told:
        return "told" if script["batch"] < 640 else "told without a reason"
    if not theirs < start:
        return "fails with torch"
    slack = 0.02 if script["batch"] == 640 else 0.2
    return "no worse" if ours <= theirs + slack * (start - theirs) else "worse"


@pytest.mark.parametrize("seeds", [range(25), pytest.param(range(25, 300), marks=pytest.mark.slow)])
def test_a_random_script_ends_no_worse_or_is_told(seeds):
    verdicts = {seed: verdict(seed) for seed in seeds}
    fine = ("no worse", "told", "fails with torch")
    assert not {seed: found for seed, found in verdicts.items() if found not in fine}
    assert list(verdicts.values()).count("no worse") > len(seeds) / 3


def test_mini_batches_with_a_small_lr_are_named_once():
    script = {"problem": ("logistic", 20, F32), "options": {"lr": 0.001}, "steps": 20}
    *_, told = run(LBFGS, 0, **script, scheduler=None, batch=32, fresh=False)
    assert told.count("If these are mini-batches") == 1


@pytest.mark.parametrize("points", [4, 100])
def test_a_resampled_pinn_draws_no_warning(points):
    model = torch.nn.Sequential(torch.nn.Linear(1, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1))
    optimizer = LBFGS(model.parameters())

    def loss(t):
        (slope,) = torch.autograd.grad((u := t * model(t)).sum(), t, create_graph=True)
        return (slope + u - (6 * t).cos()).square().mean()

    losses = [
        optimizer.step(partial(loss, torch.rand(points, 1).requires_grad_())) for _ in range(20)
    ]
    assert min(losses) < losses[0] / (100 if points > 4 else 1)


def test_a_clamp_between_the_steps_draws_none():
    x = leaf([0.0, 0.5])
    optimizer = LBFGS([x])
    for _ in range(10):
        optimizer.step(lambda: (x - 3).square().sum())
        x.data.clamp_(0, 1)
    assert x.tolist() == [1, 1]


def test_a_penalty_that_grows_at_each_step_draws_none():
    x, multiplier = leaf([0.0, 0.0]), 0.0
    optimizer = LBFGS([x])
    for weight in torch.logspace(0, 3, 12):

        def loss(weight=weight, multiplier=multiplier):
            gap = x.sum() - 1
            return (x - 2).square().sum() + multiplier * gap + weight * gap**2

        optimizer.step(loss)
        multiplier += 2 * weight * (x.sum().item() - 1)
    assert x.tolist() == pytest.approx([0.5, 0.5])


@pytest.mark.parametrize(
    "make",
    [partial(LBFGS, lr=0.1), LBFGS, GuardedAGD, GuardedQuasiNewton],
    ids=["small lr", "LBFGS", "AGD", "QuasiNewton"],
)
@pytest.mark.parametrize(
    "f", [lambda x: (x - 3).square().sum(), rosenbrock, lambda x: 1e4 + (1e3 * x).cosh().sum()]
)
def test_a_new_optimizer_for_each_iteration_always_moves(make, f):
    x = leaf([-0.0012, 0.001])
    for _ in range(8):
        before = x.detach().clone()
        (optimizer := make([x], max_iter=1)).step(lambda: f(x))
        assert (f(x) <= f(before) and not torch.equal(x, before)) or optimizer.done


def test_so_does_a_new_gauss_newton():
    x = leaf([-3.0])
    for _ in range(8):
        before = x.item()
        (optimizer := GuardedGaussNewton([x], max_iter=1)).step(lambda: x.exp() - 2)
        assert x.item() != before or optimizer.done


@pytest.mark.parametrize("change", [1e-1, 1e-5])
def test_steps_of_two_calls_follow_data_that_change(change):
    x = leaf([0.0] * 3, F32)
    optimizer = LBFGS([x], lr=0.1, max_iter=1)
    for _ in range(20):
        target = 3 + change * torch.randn(3)
        optimizer.step(lambda target=target: (x - target).square().sum())
    assert (x - 3).abs().max() < 0.5


def test_two_calls_a_step_get_out_of_a_concave_region():
    x = leaf([9.0])
    optimizer = LBFGS([x], lr=0.01, max_iter=1)
    for _ in range(40):
        optimizer.step(lambda: (1 + x @ x).log())
    assert abs(x.item()) < 1e-3
