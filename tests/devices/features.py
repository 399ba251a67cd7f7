"""The rows of `check.py`. Each takes the device, and raises if a result is not the CPU's.

A long run on a network is chaotic, so no row compares its iterates. Rows compare unique minima, or
one derivative or step, or what the CPU computes at the point that the device has reached.
"""

import copy
import io
import math
import tempfile
import warnings
from contextlib import contextmanager, nullcontext
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import torch
import torch.distributed as dist
from torch import nn

import torch_guarded_agd as tga
from benchmarks.harness.supervisor import Unavailable
from tests.constraints.problems import glider
from tests.devices.models import F32, F64, MODELS, Curve, Fit, Recurrent
from tests.gauss_newton.sparse.structures import STRUCTURES, Maker, curves, field, lattice, ring
from tests.helpers import small_network
from torch_guarded_agd import GuardedAGD, GuardedGaussNewton, GuardedQuasiNewton, Status, classic
from torch_guarded_agd.core.vectors.flat import FlatView
from torch_guarded_agd.core.vectors.ranks import Ranks
from torch_guarded_agd.gauss_newton import prices
from torch_guarded_agd.gauss_newton.jacobian import Jacobian
from torch_guarded_agd.gauss_newton.passes import GraphPasses
from torch_guarded_agd.gauss_newton.residuals import Residuals
from torch_guarded_agd.gauss_newton.robust import Robust
from torch_guarded_agd.gauss_newton.sketching.crossing import Crossing
from torch_guarded_agd.gauss_newton.sketching.grids import GridSketch
from torch_guarded_agd.gauss_newton.sketching.sketch import Sketch
from torch_guarded_agd.gauss_newton.sparse.pattern import Pattern
from torch_guarded_agd.gauss_newton.sparse.slopes import Slopes
from torch_guarded_agd.gauss_newton.workspace import Workspace
from torch_guarded_agd.guarded import agd_until_guilty

CHECKS = {}
GUARDED = (GuardedQuasiNewton, GuardedAGD, GuardedGaussNewton, tga.LBFGS)
DIGITS = {"float64": 1e-10, "float32": 2e-3, "TF32": 4e-3, "autocast": 3e-2}
"""How far the norm of a network's residuals may be from the exact one, as a share of the first.
cuDNN uses TF32 for float32 by default."""

minimize = partial(tga.minimize, progress=False)


def check(name, *arguments):
    def enter(function):
        CHECKS[name] = partial(_strictly, function, *arguments)
        return function

    return enter


def _strictly(function, *arguments):
    """A warning from this package is a false alarm, unless a row expects it."""
    with warnings.catch_warnings():
        warnings.filterwarnings("error", module="torch_guarded_agd")
        return function(*arguments)


def close(got, expected, share):
    """Relative to the largest entry. Infinities and NaN must be in the same places."""
    got, expected = (_on_the_host(value) for value in (got, expected))
    scale = expected.nan_to_num(0.0, 0.0, 0.0).abs().max().item()
    torch.testing.assert_close(got, expected, rtol=0, atol=share * scale, equal_nan=True)


def _on_the_host(value):
    return torch.as_tensor(value.detach().cpu() if torch.is_tensor(value) else value, dtype=F64)


def closure_for(make, problem):
    return problem.residuals if make is GuardedGaussNewton else problem.loss


def needs_cuda(device):
    if device.type != "cuda":
        raise Unavailable("It needs CUDA.")


def model_on(name, device):
    if name == "LSTM" and device.type == "sim":
        raise Unavailable("The simulated device has no fused cells.")
    return MODELS[name]


@contextmanager
def tf32():
    torch.backends.cuda.matmul.allow_tf32 = True
    try:
        yield
        assert torch.backends.cuda.matmul.allow_tf32 and torch.backends.cudnn.allow_tf32
    finally:
        torch.backends.cuda.matmul.allow_tf32 = False


def answer(**options):
    curve = Curve()
    minimize(GuardedGaussNewton([curve.p], **options), curve.residuals)
    return curve


def minimum(make, device):
    for dtype, share in ((F64, 1e-5), (F32, 3e-3)):
        for options in ({}, {"upper": [2.5, 9, 9], "weight_decay": 0.01, "max_step": 0.5}):
            curve = Curve(device, dtype)
            report = minimize(make([curve.p], **options), closure_for(make, curve))
            assert report.status in (Status.CONVERGED, Status.PRECISION_LIMIT), report
            assert curve.p.grad.device == curve.p.device
            close(curve.p, answer(**options).p, share)


def training(name, precision, device):
    """Each report is true of its parameters, and the loss falls well."""
    if precision == "autocast" and (device.type == "sim" or (device.type, name) == ("cpu", "LSTM")):
        raise Unavailable("This device has no autocast for it.")
    build = model_on(name, device)
    low = partial(torch.autocast, device.type, torch.bfloat16)
    low = low if precision == "autocast" else nullcontext
    for make in (GuardedQuasiNewton, GuardedAGD, tga.LBFGS):
        fit = Fit(build, device, F64 if precision == "float64" else F32)
        with tf32() if precision == "TF32" else nullcontext(), low():
            report = minimize(make(fit.params), fit.loss, max_evals=30)
        exact, first = fit.exact().loss().item(), Fit(build).loss().item()
        assert abs(report.loss**0.5 - exact**0.5) < DIGITS[precision] * first**0.5, (report, exact)
        assert exact < 0.7 * first, report


def jacobian(name, device):
    """In float32, with cuDNN's default of TF32."""

    def formed(fit):
        flat, residuals = FlatView(fit.params), Residuals.of(fit.residuals(), Robust())
        with torch.no_grad():
            found = Jacobian(residuals, flat, Workspace.near(flat.device, None, Ranks(False)))
            return found.dense(), found.way, found.note

    build = model_on(name, device)
    (J, way, note), (expected, _, _) = formed(Fit(build, device, F32)), formed(Fit(build))
    close(J, expected, 1e-2)
    assert way == "graph" or name in ("RNN", "LSTM"), note
    return f"By {way}."


def gauss_newton_step(rows, max_memory, device):
    """One weight matrix is no network, so the first step is a Gauss-Newton one."""

    def step(device):
        torch.manual_seed(0)
        x, y, w = (torch.randn(s, dtype=F64).to(device) for s in ((rows, 40), (rows, 4), (40, 4)))
        w = (w / 20).requires_grad_()
        optimizer = GuardedGaussNewton(
            [w], robust="soft_l1", weight_decay=1e-2, max_iter=1, max_memory=max_memory
        )
        optimizer.step(lambda: (x @ w).tanh() - y / 4)
        return optimizer.report, w

    with _cpus_prices():
        (report, w), (_, expected) = step(device), step("cpu")
    assert (report.jacobians, report.jacobian_way) == (1, "graph"), report
    close(w, expected, 1e-6)


@contextmanager
def _cpus_prices():
    """The prices choose how far a step is bent."""
    own = prices.GPU
    prices.GPU = prices.CPU._replace(panel=own.panel, tile=own.tile, batch_bytes=own.batch_bytes)
    try:
        yield
    finally:
        prices.GPU = own


for make in GUARDED:
    check(f"{make.__name__}: a minimum, also with bounds", make)(minimum)
for kind, sizes in {"wide": (20, None), "tall": (200, None), "sketched": (200, 700_000)}.items():
    check(f"Gauss-Newton: one {kind} step", *sizes)(gauss_newton_step)
for name in MODELS:
    check(f"Gauss-Newton: the Jacobian, {name}", name)(jacobian)


@check("Gauss-Newton: the Jacobian and a sketch, computed weights")
def computed_weights(device):
    def formed(device):
        torch.manual_seed(0)
        shapes = (90, 12), (12, 1), (12, 12), (12,)
        x, *params = (torch.randn(shape, dtype=F64).to(device) / 3 for shape in shapes)
        s, V, w = (param.requires_grad_() for param in params)
        flat, residuals = FlatView(params), Residuals.of((x @ (s.exp() * V).T).tanh() @ w, Robust())
        with torch.no_grad():
            workspace = Workspace.near(flat.device, None, Ranks(False))
            whole = Jacobian(residuals, flat, workspace)
            (sketch := Sketch(whole, 20, 0)).form()
            assert whole.way == "graph", whole.note
            return torch.cat([whole.dense(), *(tile for _, tile in sketch.tiles())])

    close(formed(device), formed("cpu"), 1e-10)


@check("Gauss-Newton: a sketch of an operator network")
def operator_network(device):
    def formed(device):
        torch.manual_seed(0)
        shapes = (30, 5), (20, 2), (5, 8), (2, 8)
        a, y, *params = (torch.randn(shape, dtype=F64).to(device) for shape in shapes)
        B, T = ((x @ w.requires_grad_()).tanh() for x, w in zip((a, y), params, strict=True))
        flat, residuals = FlatView(params), Residuals.of(B @ T.T, Robust())
        with torch.no_grad():
            workspace = Workspace.near(flat.device, None, Ranks(False))
            passes = GraphPasses(residuals.parts, params, workspace)
            whole = Jacobian(residuals, flat, workspace, passes, Crossing.find(passes))
            assert whole.way == "graph", whole.note
            (sketch := GridSketch(whole, 20, 0)).form()
            return torch.cat([tile for _, tile in sketch.tiles()])

    close(formed(device), formed("cpu"), 1e-10)


@check("Gauss-Newton: a network in float32")
def gauss_newton_network(device):
    fit = Fit(MODELS["convolution"], device, F32)
    report = minimize(GuardedGaussNewton(fit.params), fit.residuals, max_evals=125)
    assert report.jacobian_way == "graph" or report.loss < 1e-4, report
    assert fit.exact().loss() < 1e-2 * Fit(fit.build).loss()


def sparse_fit(build, options, solver, device):
    exact = build(Maker())
    least = minimize(GuardedGaussNewton(exact.params), exact.residuals).loss
    first = build(Maker()).loss().item()
    for dtype, share in ((F64, 1e-6), (F32, 1e-2)):
        problem = build(Maker(dtype, device))
        with _cpus_prices():
            report = minimize(GuardedGaussNewton(problem.params, **options), problem.residuals)
        assert report.status is Status.CONVERGED and solver in report.jacobian_note, report
        assert abs(report.loss - least) <= share * (least + 1e-6 * first), report
        got, expected = (
            tga.covariance(*own, of=own.params[0][3], absolute_sigma=True)
            for own in (problem, exact)
        )
        assert got.stderr[0].device == problem.params[0].device
        close(got.matrix, expected.matrix, share)


for name, *case in (
    ("a pose graph", partial(ring, count=170), {}, "Cholesky"),
    ("blocks", partial(curves, count=260), {}, "elimination"),
    ("dense rows", partial(field, side=23), {}, "Cholesky"),
    ("no factor", partial(lattice, side=8), {"max_memory": 400_000}, "conjugate gradients"),
):
    check(f"Sparse fits: {name}", *case)(sparse_fit)


@check("Sparse patterns of every structure")
def sparse_patterns(device):
    def product(build, device):
        params, closure = build(F64, device)
        flat, residuals = FlatView(params), Residuals.of(closure(), Robust())
        slopes = Slopes(flat, Workspace.near(flat.device, None, Ranks(False)), None, 8)
        return (
            Pattern.find(slopes, residuals).jacobian(slopes, residuals).times(flat.read().detach())
        )

    for build, _ in STRUCTURES.values():
        close(product(build, device), product(build, "cpu"), 1e-9)


@check("The paper's method, regenerating and storing")
def paper(device):
    def run(make, device, memory):
        x = torch.linspace(0.01, 0.3, 20, dtype=F64).to(device).requires_grad_()
        report = minimize(make([x], memory=memory), lambda: x.cos().sum(), max_evals=400)
        assert report.status is Status.CONVERGED, report
        found.append(report.witnesses_found)
        return x

    found, theory = [], partial(GuardedAGD.theory, L1=1, L2=1, tol=1e-3)
    for make in (partial(GuardedAGD.paper, tol=1e-3), theory):
        for memory in ("regenerate", "store"):
            close(run(make, device, memory).cos(), run(make, "cpu", "store").cos(), 1e-4)
    assert any(found), "No run has searched for a witness."
    y = torch.tensor([0.01], dtype=F64).to(device).requires_grad_()
    (u,), (v,) = agd_until_guilty([y], lambda: y.cos().sum(), L=1, sigma=0.5, tol=1e-8).witness
    assert u.cos() < v.cos() - v.sin() * (u - v) + (u - v) ** 2 / 4


@check("The classic methods")
def classics(device):
    given = {
        "HeavyBall": {"lr": 0.3, "momentum": 0.3},
        "AlmostConvexAGD": {"gamma": 0.2, "L": 2},
        "Langevin": {"lr": 0.3, "temperature": 1e-12},
    }
    centre = torch.linspace(-1, 1, 5, dtype=F64)
    for name in classic.__all__:
        x, own = torch.zeros(5, dtype=F64).to(device).requires_grad_(), centre.to(device)
        optimizer = getattr(classic, name)([x], tol=1e-4, **given.get(name, {}))
        minimize(optimizer, lambda x=x, own=own: (x - own).cosh().sum(), max_evals=600)
        close(x, centre, 1e-3)


@check("covariance and propagate")
def errors(device):
    exact = answer()
    for dtype, share in ((F64, 1e-6), (F32, 1e-2)):
        curve = Curve(device, dtype)
        curve.p.data.copy_(exact.p.detach().to(dtype))
        for closure, options in (
            ("residuals", {}),
            ("residuals", {"robust": "huber"}),
            ("loss", {}),
        ):
            got, expected = (
                tga.covariance(c.p, getattr(c, closure), **options) for c in (curve, exact)
            )
            assert got.stderr[0].device == curve.p.device
            close(got.matrix, expected.matrix, share)
            close(got.propagate(curve.residuals)[1], expected.propagate(exact.residuals)[1], share)


@check("covariance and lowest_curvature under TF32")
def errors_under_tf32(device):
    def measure(device, dtype, backward):
        fit = Fit(lambda: nn.Sequential(nn.Conv1d(4, 1, 3), nn.Flatten()), device, dtype)
        mix = torch.eye(6, dtype=dtype).add(0.1).to(device)

        def closure():
            loss = (fit.residuals() @ mix).cosh().sum()
            return loss.backward() or loss if backward else loss

        return tga.covariance(fit.params, closure).matrix, tga.lowest_curvature(
            fit.params, closure
        )[0]

    expected = measure("cpu", F64, False)
    for backward in (False, True):
        with tf32():
            for got, right in zip(measure(device, F32, backward), expected, strict=True):
                close(got, right, 2e-2)


def batch(dtype, device):
    """With a NaN row, a masked one, one that ends on a bound, and one with equal columns."""

    def solve(device, dtype):
        curve = Curve(device, dtype)
        y = curve.y * torch.linspace(0.8, 1.5, 40, dtype=dtype).to(device)[:, None]
        y[1], y[2, ::3] = math.inf, math.nan
        start = curve.p.detach().expand(40, 3)

        def fun(p, y):
            return curve.rows(p, y).where(~y.isnan(), 0)

        options = {"upper": [4.0, 9, 9], "chunk_size": 16, "progress": False}
        fits = [
            tga.least_squares_batch(fun, start, y, **options),
            tga.least_squares_batch(fun, start, y, robust="cauchy", **options),
            tga.minimize_batch(
                lambda *a: fun(*a).square().sum(1), start, y, likelihood=True, **options
            ),
        ]
        return fits, tga.least_squares_batch(lambda p: p.sum(1, True) - curve.y, start[:2])

    (fits, singular), (expected, _) = solve(device, dtype), solve("cpu", F64)
    for got, right in zip(fits, expected, strict=True):
        assert got.x.device == got.covariance.device == torch.empty(0).to(device).device
        assert got.status == right.status, got
        close(got.x, right.x, 1e-6 if dtype == F64 else 2e-3)
        close(got.stderr, right.stderr, 1e-4 if dtype == F64 else 2e-2)
    assert singular.converged.all() and singular.stderr.isinf().all(), singular


for dtype in (F64, F32):
    check(f"Batches in {str(dtype)[6:]}", dtype)(batch)


def constraints(dtype, device):
    """Dense, learned and sparse Jacobian steps, a conflict, a network's rounds, and rows."""

    def solve(device, dtype):
        found = []
        for intervals, calls_backward in ((8, False), (8, True), (110, False)):
            z, closure = glider(intervals, dtype, device)

            def own(closure=closure, calls_backward=calls_backward):
                returned = closure()
                return (calls_backward and returned.loss.backward(retain_graph=True)) or returned

            with _cpus_prices():
                report = minimize(GuardedQuasiNewton([z], upper=9), own)
            assert report.status is Status.CONVERGED and report.jacobians, report
            assert report.multipliers["last"].device == z.grad.device == z.device
            found += [z, report.multipliers["last"]]
        x = torch.ones(2, dtype=dtype).to(device).requires_grad_()
        report = minimize(GuardedAGD([x]), lambda: tga.Constrained(x @ x, zero=x @ x + 1))
        assert report.status is Status.INFEASIBLE, report
        centres = torch.linspace(-3, 4, 12, dtype=dtype).view(6, 2).to(device)
        rows = tga.least_squares_batch(
            lambda x, c: tga.Constrained(x - c, nonnegative=1 - (x * x).sum(1)),
            0 * centres,
            centres,
            lower=-0.7,
            progress=False,
        )
        assert rows.converged.all() and rows.violation.device == centres.device, rows
        return [*found, rows.x, rows.multipliers["nonnegative"]]

    for got, expected in zip(solve(device, dtype), solve("cpu", F64), strict=True):
        close(got, expected, 1e-5 if dtype == F64 else 1e-2)
    params = (network := small_network(dtype, device)).params
    report = minimize(
        GuardedQuasiNewton(params),
        lambda: tga.Constrained(network.loss(), nonnegative=0.5 - params[2].norm(dim=1)),
        max_evals=300,
    )
    close(report.violation + 1, params[2].norm(dim=1).max().clamp(min=0.5) + 0.5, 1e-6)
    assert report.violation < 0.02 and report.loss < 0.1, report


for dtype in (F64, F32):
    check(f"Constraints in {str(dtype)[6:]}", dtype)(constraints)


def through_a_solve(dtype, device):
    """Dense with a bound and a constraint, by conjugate gradients with a factor, and in rows."""

    def slopes(device, dtype):
        def wave(count):
            return torch.arange(count, dtype=dtype).sin().to(device)

        theta = (wave(2) + 2).requires_grad_()
        x, long = ((wave(count) / 9).requires_grad_() for count in (3, 400))

        def small():
            return tga.Constrained(x - theta[0] * wave(5)[2:], nonnegative=theta[1] - 1 - x @ x)

        def large():
            return [long - wave(400), theta[0] * long.diff().sinh()]

        minimize(GuardedGaussNewton([x], lower=-theta[0] / 9), small)
        minimize(GuardedGaussNewton([long]), large)
        found = [
            *tga.differentiable([x], small, lower=-theta[0] / 9),
            *tga.differentiable([long], large),
            tga.minimize_batch(
                lambda x, y: (x - y).cosh().sum(1) + theta[0] * x.sum(1) ** 2,
                wave(8).view(4, 2),
                wave(8).view(4, 2) * theta,
                differentiable=True,
            ).x,
        ]
        assert all(own.device == theta.device and own.dtype == dtype for own in found)
        return [torch.autograd.grad(own.square().sum(), theta)[0] for own in found]

    for got, expected in zip(slopes(device, dtype), slopes("cpu", F64), strict=True):
        close(got, expected, 1e-6 if dtype == F64 else 1e-2)


for dtype in (F64, F32):
    check(f"Gradients through a solve in {str(dtype)[6:]}", dtype)(through_a_solve)


@check("A slope of 0 times infinity")
def strong_zeros(device):
    t, p = Curve(device).t, torch.ones(2, dtype=F64).to(device).requires_grad_()
    minimize(GuardedGaussNewton([p]), lambda: (t / p[0]) ** p[1] - (t / 2) ** 0.6)
    close(p, [2, 0.6], 1e-6)


@check("Checkpoints across devices")
def checkpoints(device):
    for make in GUARDED:
        curve, optimizer = Curve(device), None
        for own in (device, "cpu", device):
            values, curve = curve.p.detach().cpu(), Curve(own)
            curve.p.data.copy_(values)
            saved, optimizer = optimizer and optimizer.state_dict(), make([curve.p])
            if saved:
                torch.save(saved, file := io.BytesIO())
                optimizer.load_state_dict(
                    torch.load(io.BytesIO(file.getvalue()), weights_only=True)
                )
            report = minimize(optimizer, closure_for(make, curve), max_evals=3)
        assert report.evaluations > 6, report
        assert copy.deepcopy(optimizer).report == report
        minimize(optimizer, closure_for(make, curve))
        close(curve.p, answer().p, 1e-5)


@check("full_batch, validate and mixed dtypes")
def chunks(device):
    fit, exact = Fit(MODELS["perceptron"], device), Fit(MODELS["perceptron"])
    extra = [torch.ones(2, dtype=kind).to(device).requires_grad_() for kind in (F32, torch.cfloat)]

    def chunk_loss(rows):
        own = sum((tensor - 2).abs().square().sum() for tensor in extra)
        return (fit.model(fit.x[rows]) - fit.y[rows]).square().mean() + own

    closure = tga.full_batch(
        chunk_loss, [slice(0, 16), slice(16, 64)], size=lambda s: s.stop - s.start
    )
    optimizer = GuardedQuasiNewton(fit.params + extra, weight_decay="auto")
    close(GuardedAGD(fit.params + extra, max_iter=1).step(closure), exact.loss() / 64 + 4, 1e-6)
    report = minimize(optimizer, closure, validate=fit.loss, max_evals=40)
    close(report.validation_error, fit.exact().loss(), 1e-9)
    assert all((tensor.cpu() - 2).abs().max() < 0.2 for tensor in extra)


def dropout(build, turn_off, device):
    """It is noticed at once, and the advice works."""
    if device.type == "sim":
        raise Unavailable("The simulated device has no generator of its own.")
    fit = Fit(build, device, F32)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        minimize(GuardedQuasiNewton(fit.params), fit.loss, max_evals=4)
    assert any("is random" in str(warning.message) for warning in caught), "It went unnoticed."
    turn_off(fit.model)
    minimize(GuardedQuasiNewton(fit.params), fit.loss, max_evals=10)


@check("Dropout")
def plain_dropout(device):
    dropout(lambda: MODELS["perceptron"]().insert(3, nn.Dropout()), nn.Module.eval, device)


@check("Dropout in an LSTM")
def lstm_dropout(device):
    dropout(partial(Recurrent, nn.LSTM, 0.5), lambda m: setattr(m.rnn, "dropout", 0.0), device)


@check("A replayed CUDA graph")
def cuda_graph(device):
    needs_cuda(device)
    curve, side, graph = Curve(device), torch.cuda.Stream(), torch.cuda.CUDAGraph()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for _ in range(3):
            curve.loss().backward()
    torch.cuda.current_stream().wait_stream(side)
    curve.p.grad = None
    with torch.cuda.graph(graph):
        (loss := curve.loss()).backward()
    minimize(GuardedQuasiNewton([curve.p]), lambda: graph.replay() or loss.detach().clone())
    close(curve.p, answer().p, 1e-5)


@check("DDP with one rank")
def one_rank(device):
    """NCCL on a GPU, and gloo on a CPU."""
    if device.type not in ("cpu", "cuda"):
        raise Unavailable("This device has no backend for ranks.")
    backend, build = "nccl" if device.type == "cuda" else "gloo", MODELS["perceptron"]
    with tempfile.TemporaryDirectory() as folder:
        store = dist.FileStore(str(Path(folder) / "store"), 1)
        dist.init_process_group(backend, store=store, rank=0, world_size=1)
        try:
            fit = Fit(build, device)
            fit.model = nn.parallel.DistributedDataParallel(fit.model)
            minimize(GuardedQuasiNewton(fit.params), fit.loss, max_evals=8)
        finally:
            dist.destroy_process_group()
    minimize(GuardedQuasiNewton((exact := Fit(build)).params), exact.loss, max_evals=8)
    close(fit.vector(), exact.vector(), 1e-6)
    return f"By {backend}."


@check("BoTorch's fit and gen_candidates")
def botorch(device):
    if not find_spec("botorch") or device.type == "sim":
        raise Unavailable("It needs BoTorch, and a real device.")
    from botorch.acquisition import PosteriorMean
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    def run(device):
        x = torch.linspace(0, 1, 12, dtype=F64)[:, None].to(device)
        model = SingleTaskGP(x, (6 * x).sin() + (40 * x).sin() / 9)
        result = tga.adapters.botorch.fit(ExactMarginalLogLikelihood(model.likelihood, model))
        starts = x[[2, 4], None]
        return result.fval, tga.adapters.botorch.gen_candidates(starts, PosteriorMean(model), 0, 1)[
            0
        ]

    for got, expected in zip(run(device), run("cpu"), strict=True):
        close(got, expected, 1e-3)


for name in MODELS:
    for precision in DIGITS:
        check(f"Training, {name}, {precision}", name, precision)(training)


@check("compile=True")
def compiled(device):
    """On CUDA this replays a graph, whose results are in reused memory."""
    if device.type not in ("cpu", "cuda"):
        raise Unavailable("Inductor has no code for this device.")
    curve = Curve(device)
    report = minimize(GuardedQuasiNewton([curve.p], precondition=False, compile=True), curve.loss)
    assert (report.status, report.compile_note) == (Status.CONVERGED, "")
    close(curve.p, answer().p, 1e-5)


@check("compile=True for rows")
def compiled_rows(device):
    if device.type not in ("cpu", "cuda"):
        raise Unavailable("Inductor has no code for this device.")
    centres = torch.linspace(-2, 2, 200, dtype=F64).view(100, 2).to(device)
    report = tga.minimize_batch(
        lambda x, centre: (x - centre).cosh().sum(1), 0 * centres, centres, compile=True
    )
    assert report.converged.all() and not report.compile_note
    close(report.x, centres, 1e-6)
