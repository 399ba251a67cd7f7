"""Whatever happens, parameters stay finite, the loss does not rise, and the report is true."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.helpers import F32, F64, Counted, bowl, gradient, rosenbrock, through_file
from tests.registry import ENDS, LOSS, OWN_OPTIONS, every
from torch_guarded_agd import Status, minimize

SHAPES = st.lists(st.lists(st.integers(0, 3), max_size=3), max_size=3)
LOSSES = [bowl, rosenbrock, lambda x: (3 * x).sin().sum() + x.square().sum() / 10]


def fail(kind, loss):
    if kind == "cholesky":
        raise torch.linalg.LinAlgError("not positive definite")
    if kind == "interrupt":
        raise KeyboardInterrupt
    return loss * {"nan": math.nan, "inf": math.inf}[kind]


@every(LOSS, OWN_OPTIONS, ENDS, long=True)
@settings(max_examples=15)
@given(
    shapes=SHAPES,
    grouped=st.booleans(),
    dtype=st.sampled_from([F32, F64]),
    f=st.sampled_from(LOSSES),
    scale=st.sampled_from([1e-12, 1e-3, 1.0, 1e12]),
    fault=st.sampled_from(["nan", "inf", "cholesky", "interrupt"]),
    fault_call=st.integers(1, 60),
    checkpoint_call=st.integers(1, 60),
    seed=st.integers(0, 99),
)
def test_any_run(make, shapes, grouped, dtype, f, scale, fault, fault_call, checkpoint_call, seed):
    generator = torch.Generator().manual_seed(seed)
    params = [
        torch.randn(shape, generator=generator, dtype=dtype, requires_grad=True)
        for shape in [[2], *shapes]
    ]

    def build():
        return make([{"params": [p]} for p in params] if grouped else params, tol=1e-3 * scale)

    def flat():
        return torch.cat([param.flatten() for param in params])

    def loss(x):
        return scale * f(x)

    start = loss(flat()).item()
    closure = Counted(lambda: loss(flat()), lambda n, x: fail(fault, x) if n == fault_call else x)
    optimizer = build()
    for budget in (checkpoint_call, 50, 50):
        opening = closure.calls + 1
        try:
            minimize(optimizer, closure, max_evals=budget)
        except KeyboardInterrupt:
            assert fault == "interrupt"
        except ValueError:
            assert fault_call == opening
        report, x = optimizer.report, flat().detach()
        assert x.isfinite().all()
        assert loss(x).item() <= start + 2 * torch.finfo(dtype).eps * abs(start)
        assert report.evaluations == closure.calls
        if not math.isnan(report.loss):
            assert report.loss == loss(x).item()
            true_norm = gradient(loss, x).double().norm().item()
            assert report.grad_norm == pytest.approx(true_norm, rel=1e-5)
            assert report.status is not Status.CONVERGED or true_norm <= 1.001e-3 * scale
            assert report.status is not Status.UNBOUNDED
            state, optimizer = through_file(optimizer.state_dict()), build()
            optimizer.load_state_dict(state)
