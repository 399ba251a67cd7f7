"""The contract's rows that concern devices. `test_devices.py` runs them in a new process."""

import math
import os
from unittest import mock

import pytest
import torch

from tests.devices import simulator
from tests.gauss_newton import problems as fits
from tests.helpers import (
    F32,
    F64,
    START,
    Counted,
    bowl,
    iterate,
    leaf,
    quadratic,
    small_network,
    tensors_in,
    through_file,
)
from tests.registry import GUARDED, every, over
from torch_guarded_agd import (
    LBFGS,
    GuardedAGD,
    GuardedGaussNewton,
    GuardedQuasiNewton,
    Status,
    classic,
    covariance,
    full_batch,
    least_squares_batch,
    lowest_curvature,
    minimize,
    minimize_batch,
    problems,
)
from torch_guarded_agd.batched import algebra
from torch_guarded_agd.core.vectors.flat import FlatView
from torch_guarded_agd.core.vectors.ranks import Ranks
from torch_guarded_agd.gauss_newton.graph import kind
from torch_guarded_agd.gauss_newton.jacobian import Jacobian
from torch_guarded_agd.gauss_newton.residuals import Residuals
from torch_guarded_agd.gauss_newton.robust import Robust
from torch_guarded_agd.gauss_newton.systems import System
from torch_guarded_agd.gauss_newton.workspace import Workspace

SIMULATED = os.environ["DEVICE"] == "sim"
DEVICE = simulator.install() if SIMULATED else torch.device(os.environ["DEVICE"])
counted = pytest.mark.skipif(not SIMULATED, reason="only the simulator keeps count")


def assert_same(x, expected):
    """The simulator has the CPU's bits. A real device has its own rounding."""
    assert torch.allclose(
        x.detach().cpu(), expected.detach(), rtol=0, atol=0 if SIMULATED else 1e-6
    )


@every()
def test_iterates_are_the_cpus_through_a_failure_a_budget_and_a_saddle(make):
    def run(device):
        x = leaf([0.0, 0.0, 0.0], device=device)
        optimizer = make([x], tol=1e-2)
        closure = Counted(
            lambda: (x.cos() + x**2 / 8).sum() if make.second_order else bowl(x),
            lambda call, loss: loss * math.nan if call == 4 else loss,
        )
        for budget in (6, 20):
            minimize(optimizer, closure, max_evals=budget)
        assert x.grad.device == x.device
        return x

    assert_same(run(DEVICE), run("cpu"))


@every()
def test_a_checkpoint_moves_to_the_host_and_back(make):
    x, twin = leaf(START, device=DEVICE), leaf(START)
    optimizer = make([x])
    for device in ("cpu", DEVICE, "cpu"):
        iterate(optimizer, lambda x=x: bowl(x), 1)
        state, x = through_file(optimizer.state_dict()), leaf(x.detach().cpu(), device=device)
        optimizer = make([x])
        optimizer.load_state_dict(state)
    iterate(make([twin]), lambda: bowl(twin), 3)
    assert_same(x, twin)


@over(GUARDED)
def test_the_state_follows_parameters_that_move(make):
    x, twin = leaf(START), leaf(START)
    optimizer = make([x])
    iterate(optimizer, lambda: bowl(x), 3)
    x = optimizer.param_groups[0]["params"][0] = leaf(
        x.detach(), device=DEVICE
    )  # As Accelerate does.
    iterate(optimizer, lambda: bowl(x), 3)
    iterate(make([twin]), lambda: bowl(twin), 6)
    assert_same(x, twin)


@counted
@every()
def test_vectors_stay_on_a_device_that_has_no_float64(make, monkeypatch):
    n = 20 if make.name == "Newton" else 500
    x = leaf(torch.linspace(-1, 0.5, n), F32, DEVICE)
    optimizer = make([x])
    monkeypatch.setitem(simulator.rules, "float64", False)
    simulator.reads.clear()
    minimize(optimizer, lambda: bowl(x), max_evals=8)
    if make.name != "GuardedGaussNewton":  # Its matrices are float64, so they go to the host.
        assert max(simulator.reads) < n
    vectors = [t for t in tensors_in(optimizer.param_groups) if t.shape[-1:] == (n,)]
    assert {vector.device for vector in vectors} == {DEVICE}
    assert {tensor.device.type for tensor in tensors_in(optimizer.state_dict())} == {"cpu"}


@counted
@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, GuardedAGD.paper])
@pytest.mark.parametrize("offset", [0.0, 1e6], ids=["plain", "values-lost-in-rounding"])
def test_at_most_two_reads_a_call(make, offset):
    problem = problems.biweight(0, dtype=F32, device=DEVICE)
    optimizer = make(problem.params, max_iter=10)
    simulator.reads.clear()
    for _ in range(5):
        optimizer.step(lambda: problem.loss() + offset)
    assert 0 < len(simulator.reads) <= 2 * optimizer.report.evaluations


@counted
def test_a_call_takes_fewer_reads_than_in_torchs_lbfgs():
    def reads(make):
        problem = small_network(F32, DEVICE)
        optimizer, closure = make(problem.params), Counted(problem.closure)
        simulator.reads.clear()
        while closure.calls < 60:
            optimizer.step(closure)
        return len(simulator.reads) / closure.calls

    theirs = reads(lambda params: torch.optim.LBFGS(params, line_search_fn="strong_wolfe"))
    assert 1 <= reads(GuardedAGD) <= 2 < theirs and 1 <= reads(GuardedQuasiNewton) <= 2


def layers(count, differ=False):
    """Weights and biases, and a closure that launches the same for any number of them."""
    torch.manual_seed(0)
    sides = [(6 + differ * (i % 7), 6 + differ * (i % 8)) for i in range(count // 2)]
    shapes = [shape for a, b in sides for shape in ((a, b), (a,))]
    params = [leaf(torch.randn(shape), F32, DEVICE) for shape in shapes]
    scales = [torch.rand(shape).add(0.01).to(DEVICE) for shape in shapes]

    def closure():
        before = len(simulator.launches)
        for param, scale in zip(params, scales, strict=True):
            param.grad = param.detach() * scale
        loss = sum((param.detach() * param.grad).sum() for param in params) / 2
        del simulator.launches[before:]
        return loss

    return params, closure


@counted
@over(GUARDED)
def test_launches_do_not_grow_with_the_number_of_tensors_or_shapes(make):
    def launches(count, differ=False):
        params, closure = layers(count, differ)
        simulator.launches.clear()
        calls = minimize(make(params), closure, max_evals=8).evaluations
        return len(simulator.launches) / calls

    assert max(launches(100), launches(100, differ=True)) <= 1.2 * launches(8)


@counted
@pytest.mark.parametrize(("make", "most"), [(GuardedQuasiNewton, 3), (GuardedAGD, 1.5)])
def test_waits_a_call_with_uploads_and_one_more_with_bounds(make, most):
    def waits(**bounds):
        A, b = (tensor.to(DEVICE) for tensor in quadratic(torch.logspace(-2, 2, 30), dtype=F32))
        x = leaf(torch.zeros(30), F32, DEVICE)
        optimizer = make([x], **bounds)
        simulator.reads.clear()
        simulator.uploads.clear()
        report = minimize(optimizer, lambda: x @ A @ x / 2 - b @ x, max_evals=50)
        return len(simulator.reads) / report.evaluations, len(
            simulator.uploads
        ) / report.evaluations

    reads, uploads = waits()
    assert reads + uploads <= most
    assert waits(lower=torch.full((30,), -1.0))[0] <= reads + 1


@over(GUARDED)
def test_terms_weight_decay_and_validation(make):
    def fit(device):
        x, y = leaf(START, device=device), leaf(START, device=device)
        report = minimize(
            make([{"params": [x], "weight_decay": "auto"}, {"params": [y], "weight_decay": 0.1}]),
            lambda: (bowl(x) + bowl(y), {"x": x[0], "host": 2.0}),
            validate=lambda: bowl(2 * x),
            max_evals=12,
        )
        assert report.terms == {"x": x[0].item(), "host": 2.0}
        return x

    assert_same(fit(DEVICE), fit("cpu"))


@over(GUARDED)
def test_bounds_move_with_the_parameters(make):
    x = leaf([0.0, 0.0])
    optimizer = make([x], upper=torch.tensor([0.5, 2.0]), second_order=True)
    iterate(optimizer, lambda: bowl(x), 1)
    x = optimizer.param_groups[0]["params"][0] = leaf(x.detach(), device=DEVICE)
    assert minimize(optimizer, lambda: bowl(x)).active_bounds == 1


@counted
def test_the_generator_of_any_device_is_watched(monkeypatch):
    x, draws = leaf([1.0], device=DEVICE), []
    monkeypatch.setattr(
        torch.sim, "get_rng_state", lambda _: torch.tensor(len(draws)), raising=False
    )

    def closure():
        draws.append(1)
        return (x * len(draws)).square().sum()

    with pytest.warns(RuntimeWarning, match="random"):
        minimize(GuardedAGD([x]), closure, max_evals=2)


@counted
def test_launches_do_not_grow_with_the_history():
    def launches(history):
        x, scales = leaf(torch.ones(300), device=DEVICE), torch.logspace(0, 4, 300).to(DEVICE)
        optimizer = GuardedQuasiNewton([x], history_size=history)
        before = iterate(optimizer, lambda: (scales * x * x).sum(), history).evaluations
        simulator.launches.clear()
        calls = iterate(optimizer, lambda: (scales * x * x).sum(), 30).evaluations - before
        return len(simulator.launches) / calls

    assert launches(100) <= launches(20)


@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, classic.TrustRegion])
def test_complex_and_half_parameters_in_chunks(make):
    z = torch.zeros(2, dtype=torch.complex64).to(DEVICE).requires_grad_()
    h = leaf([0.0], torch.bfloat16, DEVICE)
    closure = full_batch(
        lambda c: (z - 1j).abs().square().sum() + (c.to(DEVICE) - h).square().mean(),
        torch.arange(5.0).split(2),
    )
    assert minimize(make([z, h], tol=0.05), closure).status is Status.CONVERGED
    assert h.item() == pytest.approx(2, abs=0.05)


def test_lowest_curvature():
    x = leaf([0.0, 3.0], F64, DEVICE)
    value, (direction,) = lowest_curvature([x], lambda: x.cos().sum())
    assert value == pytest.approx(-1)
    assert direction.device == x.device


@pytest.mark.parametrize("has_float64", [True, pytest.param(False, marks=counted)])
@pytest.mark.parametrize("count", [None, 20, 120], ids=["curve", "wide", "tall"])
def test_gauss_newton(count, has_float64, monkeypatch):
    """One Jacobian and one step, from the same point. A run on a network is chaotic."""

    def run(device):
        params, closure = fits.pinn(count, 9, dtype, device) if count else fits.curve(dtype, device)
        flat, residuals = FlatView(params), Residuals.of(closure(), Robust("soft_l1"))
        with torch.no_grad():
            workspace = Workspace.near(flat.device, None, Ranks(False))
            jacobian = Jacobian(residuals, flat, workspace)
            J = jacobian.dense()
            system = System.choose(*J.shape, workspace)(jacobian)
            system.rescale(ones := torch.ones_like(J[0]))
            assert system.damp(0.1) and jacobian.way == ("graph" if count else "passes")
            return J.cpu(), system.solve(jacobian.residuals, 0 * ones, 0 * ones).cpu()

    dtype, digits = (F64, 1e-9) if has_float64 else (F32, 1e-4)
    monkeypatch.setitem(simulator.rules, "float64", has_float64)
    torch.testing.assert_close(run(DEVICE), run("cpu"), rtol=digits, atol=digits)


@pytest.mark.parametrize("count", [20, 120], ids=["wide", "tall"])
def test_gauss_newton_on_a_network_with_bounds_and_weight_decay(count):
    """With no quasi-Newton steps first, so that rounding has no time to grow."""

    def run(device):
        params, closure = fits.pinn(count, 9, F64, device)
        limit = max(param.abs().max().item() for param in params)
        optimizer = GuardedGaussNewton(params, upper=limit, robust="soft_l1", weight_decay=1e-9)
        report = minimize(optimizer, closure, callback=lambda report: report.jacobians == 3)
        assert (report.jacobian_way, report.iterations) == ("graph", 3)
        return fits.flat(params)

    with mock.patch("torch_guarded_agd.gauss_newton.beginning.is_network", return_value=False):
        torch.testing.assert_close(run(DEVICE), run("cpu"), rtol=1e-4, atol=1e-4)


@counted
def test_a_gauss_newton_run_without_float64(monkeypatch):
    monkeypatch.setitem(simulator.rules, "float64", False)
    (params, closure), (twins, on_the_cpu) = (fits.curve(F32, d) for d in (DEVICE, "cpu"))
    minimize(GuardedGaussNewton(params, upper=20, weight_decay=1e-9), closure)
    minimize(GuardedGaussNewton(twins, upper=20, weight_decay=1e-9), on_the_cpu)
    torch.testing.assert_close(fits.flat(params), fits.flat(twins), rtol=1e-4, atol=1e-4)


@counted
@pytest.mark.parametrize("pinn", [False, True])
def test_the_fused_linear_layers_of_mps_are_read(pinn):
    """With kernels for these two, autograd makes the nodes that it makes on MPS."""

    def forward(x, weight, bias=None):
        return x @ weight.T + bias

    def backward(x, grad, weight, mask):
        rows = grad.flatten(0, -2)
        return grad @ weight, rows.T @ x.flatten(0, -2), rows.sum(0)

    def formed(device):
        params, closure = fits.pinn(40, 9, F64, device)
        if not pinn:
            x = torch.linspace(0, 1, 80 * params[0].shape[1], dtype=F64).to(device)
            params, linear = params[:2], torch.nn.functional.linear
            closure = lambda: linear(x.view(40, 2, -1), *params).tanh().sum(2)  # noqa: E731
        flat, residuals = FlatView(params), Residuals.of(closure(), Robust())
        with torch.no_grad():
            jacobian = Jacobian(residuals, flat, Workspace.near(flat.device, None, Ranks(False)))
            return set(map(kind, jacobian.passes.graph.nodes)), jacobian.way, jacobian.dense().cpu()

    with simulator.kernels(linear=forward, linear_backward=backward):
        kinds, way, J = formed(DEVICE)
    assert (kinds & {"Linear", "LinearBackward"}, way) == (
        {"Linear", "LinearBackward"} if pinn else {"Linear"},
        "graph",
    )
    torch.testing.assert_close(J, formed("cpu")[2])


@counted
def test_triangular_solves_go_to_the_host_where_they_are_slow(monkeypatch):
    monkeypatch.setattr(algebra, "ONE_BY_ONE", {DEVICE.type})
    simulator.launches.clear()
    assert least_squares_batch(lambda x: x.exp() - 2, torch.ones(3, 2).to(DEVICE)).converged.all()
    assert torch.ops.aten.linalg_solve_triangular.default not in simulator.launches


@pytest.mark.parametrize("as_loss", [False, True])
def test_covariance(as_loss):
    def errors(device):
        p = leaf([3.0, 1.5, 0.5], F64, device)
        result = covariance(
            p, lambda: fits.decay(p).square().sum() if as_loss else fits.decay(p), lower=0
        )
        assert result.stderr[0].device == p.device
        return result.stderr[0].cpu()

    torch.testing.assert_close(errors(DEVICE), errors("cpu"))


@pytest.mark.parametrize("solver", [least_squares_batch, minimize_batch])
def test_a_batch_stays_on_the_device_and_its_reads_do_not_grow(solver, monkeypatch):
    def fun(x, y):
        residuals = x[:, :1] * (-times.to(x) / x[:, 1:]).exp() - y
        return residuals if solver is least_squares_batch else residuals.square().sum(1)

    def run(device, copies):
        signals = (torch.tensor([[2.0], [5.0]]) * (-times).exp() + times.sin() / 9).repeat(
            copies, 1
        )
        start = torch.ones(len(signals), 2).to(device)
        simulator.reads.clear()
        report = solver(fun, start, (signals.to(device),), lower=0.1, upper=4)
        reads = len(simulator.reads), sum(simulator.reads)
        assert report.x.device == report.converged.device == start.device
        assert report.converged.all()
        return report.x.cpu(), reads

    times = torch.linspace(0, 3, 12)
    monkeypatch.setitem(simulator.rules, "float64", False)
    (x, few), (_, many) = run(DEVICE, 1), run(DEVICE, 100)
    torch.testing.assert_close(x, run("cpu", 1)[0], rtol=1e-3, atol=0)
    assert many[0] <= 1.2 * few[0]
    assert many[1] <= 1.2 * few[1]


@counted
@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, LBFGS])
def test_factors_and_a_full_matrix_without_kernels_for_linear_algebra(make, monkeypatch):
    def run(device):
        problem = small_network(F32, device)
        iterate(make(problem.params), problem.loss, 45)
        return problem.params[0]

    monkeypatch.setattr(simulator, "rules", {"float64": False, "linalg": False})
    assert_same(run(DEVICE), run("cpu"))


@counted
@pytest.mark.parametrize("solver", [least_squares_batch, minimize_batch])
def test_a_batch_without_them(solver, monkeypatch):
    def fun(x):
        return x.exp() - 2 if solver is least_squares_batch else (x.exp() - 2 * x).sum(1)

    monkeypatch.setattr(simulator, "rules", {"float64": False, "linalg": False})
    report = solver(fun, torch.ones(3, 2).to(DEVICE))
    torch.testing.assert_close(report.x.cpu(), torch.full((3, 2), math.log(2)), rtol=1e-3, atol=0)


@over(GUARDED)
def test_parameters_of_two_dtypes(make):
    params = [leaf(START, dtype, DEVICE) for dtype in (F32, F64, F32)]
    minimize(make(params, tol=1e-3), lambda: sum(map(bowl, params)))
    assert all((param.cpu() - 1).abs().max() < 1e-2 for param in params)


def test_a_state_from_inside_the_closure_is_on_the_host_if_it_is_kept():
    x, states = leaf(START, device=DEVICE), []
    optimizer = GuardedQuasiNewton([x], max_iter=3)
    optimizer.step(lambda: states.append(optimizer.state_dict()) or bowl(x))
    assert {tensor.device.type for tensor in tensors_in(states[-1])} == {"cpu"}
    assert all(tensor.is_cpu for tensor in tensors_in(through_file(states[-1])))
    optimizer.load_state_dict(states[-1])
