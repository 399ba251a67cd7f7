"""Ctrl-C at any line of the library loses nothing."""

import pickle
import random
import sys
from functools import partial
from pathlib import Path

import pytest
import torch

import torch_guarded_agd
from tests.helpers import F64, leaf, through_file
from torch_guarded_agd import (
    LBFGS,
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    least_squares_batch,
    minimize,
    minimize_batch,
)

PACKAGE = str(Path(torch_guarded_agd.__file__).parent)
MAKERS = {
    "AGD": GuardedAGD,
    "QuasiNewton": GuardedQuasiNewton,
    "GaussNewton": GuardedGaussNewton,
    "LBFGS": LBFGS,
    "bounded": partial(GuardedQuasiNewton, lower=-0.9, upper=3.0, max_step=1.0),
}


def traced(work, stop=None):
    """The library's lines that `work` runs. The one with index `stop` raises KeyboardInterrupt."""
    lines = []

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event == "line":
            if len(lines) == stop:
                raise KeyboardInterrupt(f"{frame.f_code.co_filename}:{frame.f_lineno}")
            lines.append((frame.f_code, frame.f_lineno))
        return trace

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        work()
    finally:
        sys.settrace(before)
    return lines


def stops(work, count, seed):
    """Each distinct line is as likely as any other, however seldom it runs."""
    visits, draw = {}, random.Random(seed)
    for index, line in enumerate(traced(work)):
        visits.setdefault(line, []).append(index)
    return [draw.choice(own) for own in draw.sample(list(visits.values()), count)]


class Script:
    """Steps, saves, changes its data, and goes on with `minimize`."""

    def __init__(self, name):
        generator = torch.Generator().manual_seed(0)
        shapes = [(4, 1), (4,), (4, 4), (4,)] if name != "bounded" else [(2, 1), (2,), (2, 2), (2,)]
        self.params = [leaf(torch.rand(s, generator=generator, dtype=F64) - 0.5) for s in shapes]
        self.x, self.shift = torch.linspace(-1, 1, 9, dtype=F64)[:, None], 0.0
        self.make = MAKERS[name]
        self.optimizer = self.make(self.params, max_iter=3)
        self.closure = self.residuals if name == "GaussNewton" else self.loss

    def residuals(self):
        a, b, c, d = self.params
        return ((self.x @ a.T + b).tanh() @ c).tanh() @ d - self.x[:, 0].sin() - self.shift

    def loss(self):
        return self.residuals().square().sum()

    def __call__(self):
        for _ in range(2):
            self.optimizer.step(self.closure)
            self.optimizer.state_dict()
        self.shift = 0.1
        minimize(self.optimizer, self.closure, max_evals=6, validate=lambda: self.params[1].sum())


def assert_survives(name, stop):
    script = Script(name)
    optimizer = script.optimizer
    with pytest.raises(KeyboardInterrupt) as caught:
        traced(script, stop)
    where, report, losses = str(caught.value), optimizer.report, []
    assert torch.is_grad_enabled(), where
    for script.shift in (0.0, 0.1):
        losses.append(pytest.approx(script.loss().item(), rel=1e-12))
    assert report.loss in losses or (report.iterations == 0 and report.loss != report.loss), where

    script.make(script.params).load_state_dict(through_file(optimizer.state_dict()))
    assert pickle.loads(pickle.dumps(optimizer)).report.iterations == report.iterations, where
    before = script.loss().item()
    report = minimize(optimizer, script.closure, max_evals=25)
    assert report.loss == pytest.approx(script.loss().item(), rel=1e-12), where
    assert report.loss < 0.9 * before, where


@pytest.mark.parametrize("count", [8, pytest.param(150, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MAKERS)
def test_the_run_goes_on_and_can_be_saved(name, count):
    Script(name)()  # The first run imports and caches, so it has more lines.
    for stop in stops(Script(name), count, seed=count):
        assert_survives(name, stop)


@pytest.mark.parametrize("solver", [least_squares_batch, minimize_batch])
def test_a_batch_hands_over_points_that_match_its_losses(solver):
    def fun(x):
        residuals = x.exp() - 2
        return residuals if solver is least_squares_batch else residuals.square().sum(1)

    def work():
        solver(fun, torch.linspace(-1, 2, 8, dtype=F64).view(4, 2), progress=False)

    work()
    reports = []
    for stop in stops(work, 40, seed=0):
        with pytest.raises(KeyboardInterrupt) as caught:
            traced(work, stop)
        assert torch.is_grad_enabled(), caught.value
        if report := getattr(caught.value, "batch_report", None):
            known = report.evaluations > 0
            losses = (report.x.exp() - 2).square().sum(1)
            assert torch.allclose(report.loss[known], losses[known]), caught.value
            reports.append(report)
    assert len(reports) > 20
