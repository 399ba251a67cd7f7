"""The Jacobian against one plain backward pass for each residual, on many kinds of graph."""

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, parametrize
from torch.utils.checkpoint import checkpoint

from tests.helpers import F32, F64
from torch_guarded_agd.core.vectors.flat import FlatView
from torch_guarded_agd.core.vectors.ranks import Ranks
from torch_guarded_agd.gauss_newton import graph
from torch_guarded_agd.gauss_newton.jacobian import Jacobian
from torch_guarded_agd.gauss_newton.passes import GraphPasses
from torch_guarded_agd.gauss_newton.reading import Reading
from torch_guarded_agd.gauss_newton.residuals import Residuals
from torch_guarded_agd.gauss_newton.robust import Robust
from torch_guarded_agd.gauss_newton.systems import Orthogonal, Tall, Wide
from torch_guarded_agd.gauss_newton.workspace import Workspace

CASES = {}


def case(way):
    return lambda build: CASES.setdefault(build.__name__, (build, way))


def perceptron(*middle, inputs=2, outputs=1):
    layers = nn.Linear(inputs, 6), *middle, nn.Tanh(), nn.Linear(6, 5), nn.Tanh()
    return nn.Sequential(*layers, nn.Linear(5, outputs))


def slopes(u, x):
    return torch.autograd.grad(u.sum(), x, create_graph=True)[0]


def points(count=30):
    return torch.randn(count, 2, requires_grad=True)


@case("graph")
def laplace():
    net, x = perceptron(), points()
    u_x, u_y = slopes(net(x), x).T
    return net, {"pde": slopes(u_x, x)[:, 0] + slopes(u_y, x)[:, 1], "edge": net(points(9)) - 1}


@case("graph")
def slices_of_one_forward_pass():
    net, x = perceptron(outputs=2), points(60)
    u = net(x)
    return net, [slopes(u[:, 0], x)[20:, 1] + u[20:, 1], u[:8], u[8:14, 0] - u[14:20, 0]]


@case("graph")
def joined_equations():
    net, x = perceptron(outputs=2), points()
    u = net(x)
    parts = [slopes(u[:, 0], x)[:, 0] * u[:, 1], 3 * (u - 1).flatten(), torch.ones(4)]
    return net, torch.cat(parts) / 7


@case("graph")
def stacked_equations():
    net, x = perceptron(), points()
    return net, torch.stack([*slopes(net(x), x).T])


@case("graph")
def a_grid():
    net = perceptron()
    return net, net(torch.randn(6, 7, 2)).squeeze(-1).sin()


@case("graph")
def products_by_hand():
    shapes = [(2, 6), (1, 6), (5, 6), (5,)]
    W, b, V, v = params = [torch.randn(shape, requires_grad=True) for shape in shapes]
    return params, (V @ (points() @ W + b).tanh().T).tanh().T @ v


@case("graph")
def a_shared_weight():
    layer, x = nn.Linear(4, 4), torch.randn(30, 4)
    return layer, (layer(layer(x).tanh()).tanh() @ layer.weight).sum(1)


@case("graph")
def convolutions():
    first = nn.Conv2d(2, 3, (3, 2), stride=(2, 1), padding=1, dilation=(1, 2))
    net = nn.Sequential(first, nn.Tanh(), nn.Flatten(2), nn.Conv1d(3, 2, 3), nn.Flatten())
    return net, net(torch.randn(20, 2, 5, 4)).tanh().view(20, 2, -1).sum(2)


@case("graph")
def a_recurrent_cell():
    net, state = nn.RNNCell(2, 5), None
    for drive in torch.randn(3, 24, 2):
        state = net(drive, state)
    return net, state.sum(1)


@case("graph")
def complex_residuals():
    net = perceptron(outputs=2)
    return net, torch.view_as_complex(net(points())).square().conj()


@case("graph")
def checkpointed():
    net = perceptron()
    return net, checkpoint(net, points(), use_reentrant=False)


def wide(change):
    """Its weights have enough entries to be read where they are computed."""
    layers = nn.Linear(2, 12), nn.Linear(12, 10), nn.Linear(10, 1)
    first, second, last = map(change, layers)
    net, x = nn.Sequential(first, nn.Tanh(), second, nn.Tanh(), last), points()
    return net, {"pde": slopes(slopes(net(x), x)[:, 0], x)[:, 0], "edge": net(points(9))}


def parametrised(function):
    own = type("Own", (nn.Module,), {"forward": lambda _, weight: function(weight)})
    return lambda layer: parametrize.register_parametrization(layer, "weight", own())


@case("graph")
def normed_weights():
    return wide(parametrizations.weight_norm)


@case("graph")
def weights_through_numpy():
    return wide(parametrised(ThroughNumpy.apply))


@case("graph and passes")
def weights_that_are_products():
    return wide(parametrised(lambda weight: weight @ torch.ones(2 * weight.shape[1:]).tril()))


@case("graph")
def slices_of_one_vector():
    vector, x = torch.randn(156, requires_grad=True), points()
    W, b, V = vector[:24].view(2, 12), vector[24:36], vector[36:].view(10, 12)
    return [vector], slopes(((x @ W + b).tanh() @ V.T).tanh().sum(1), x)[:, 0]


@case("graph and passes")
def a_weight_that_is_used_both_plain_and_computed():
    W, s = torch.randn(11, 11, requires_grad=True), torch.randn(11, 1, requires_grad=True)
    return [s, W], ((torch.randn(30, 11) @ W / 9).tanh() @ (s.exp() * W).T).sum(1)


@case("graph")
def a_normed_convolution():
    net = parametrizations.weight_norm(nn.Conv1d(6, 7, 3))
    return net, net(torch.randn(20, 6, 5)).tanh().sum((1, 2))


@case("graph and passes")
def a_computed_weight_that_is_also_a_residual():
    first, W = nn.Linear(2, 12), torch.randn(10, 12, requires_grad=True)
    own = W.sin()
    return [*first.parameters(), W], [(first(points()).tanh() @ own.T).sum(1), 1e-6 * own[0]]


@case("graph and passes")
def a_table_of_codes():
    table, net = nn.Embedding(70, 2), perceptron()
    return [table.weight, *net.parameters()], net(table(torch.arange(30) % 20))


@case("graph")
def shuffled_points():
    net = perceptron()
    return net, net(points())[torch.randperm(30)]


@case("graph and passes")
def a_coefficient():
    net, x, k = perceptron(), points(), torch.tensor(0.3, requires_grad=True)
    return [k, *net.parameters()], slopes(u := net(x), x)[:, :1] + k.exp() * u


@case("graph and passes")
def layer_norm():
    net = perceptron(nn.LayerNorm(6))
    return net, net(points())


@case("graph and passes")
def batch_norm():
    net = perceptron(nn.BatchNorm1d(6))
    return net, net(points())


@case("graph and passes")
def a_penalty_as_residuals():
    net = perceptron()
    return net, (net(points()), 1e-6 * net[0].weight)


@case("graph and passes")
def attention():
    net = nn.TransformerEncoderLayer(4, 2, 6, dropout=0.0)
    return net, net(torch.randn(20, 4))[:, 0]


@case("passes")
def residuals_that_mix_the_points():
    net = perceptron()
    return net, net(points()).cumsum(0)


@case("passes")
def a_curve():
    p, unused = torch.randn(3, requires_grad=True), torch.ones(2, requires_grad=True)
    return [unused, p], [p[0] * (p[1] * torch.randn(40)).exp(), p, p[2]]


@case("passes")
def complex_parameters_and_sparse_gradients():
    z, table = torch.randn(3, 2).view(torch.randn(()).dtype), nn.Embedding(4, 2, sparse=True)
    z = torch.view_as_complex(z).requires_grad_()
    return [z, table.weight], [z.conj() * z.sum(), table(torch.arange(20) % 3).sin()]


class ThroughNumpy(torch.autograd.Function):
    """It can be neither batched nor differentiated twice, and says nothing of the latter."""

    @staticmethod
    def forward(ctx, x):
        ctx.save_for_backward(x)
        return x.sin()

    @staticmethod
    def backward(ctx, grad):
        return torch.from_numpy(grad.detach().numpy() * ctx.saved_tensors[0].detach().cos().numpy())


@case("passes")
def a_custom_function():
    p, t = torch.randn(2, requires_grad=True), torch.randn(12)
    return [p], ThroughNumpy.apply(p[0] * t) + p[1] * p[0] * t


def unformed(build, dtype=F64, budget=2**30, robust=None, read=Reading.of):
    """The Jacobian, the true one in the order of its rows, and the residuals."""
    torch.set_default_dtype(dtype)
    try:
        model, returned = build()
    finally:
        torch.set_default_dtype(F32)
    flat = FlatView(model.parameters() if isinstance(model, nn.Module) else model)
    residuals = Residuals.of(returned, Robust(robust, 0.1))
    workspace = Workspace.near(flat.device, budget, Ranks(False))
    entries = torch.cat([part.flatten() for part in residuals.parts])
    grads = [torch.autograd.grad(r, flat.params, None, True, allow_unused=True) for r in entries]
    with torch.no_grad():
        passes = GraphPasses(residuals.parts, flat.params, workspace, residuals.strong_zeros)
        jacobian = Jacobian(residuals, flat, workspace, passes, read(passes))
        expected = jacobian._ordered(torch.stack([flat.gather(row) for row in grads]))
    return jacobian, expected * (jacobian.weights[:, None] if robust else 1), residuals


def built(name, *arguments, **options):
    jacobian, expected, _ = unformed(CASES[name][0], *arguments, **options)
    with torch.no_grad():
        jacobian.form()
    return jacobian, expected


def assert_right(jacobian, expected, tolerance=1e-12):
    whole = torch.cat([tile for _, tile in jacobian.tiles()])
    assert ((whole - expected).norm(dim=1) <= tolerance * expected.norm(dim=1)).all()


@pytest.mark.parametrize(("dtype", "tolerance"), [(F64, 1e-12), (F32, 1e-4)])
@pytest.mark.parametrize("name", CASES)
def test_each_row_is_right_and_the_way_is_named(name, dtype, tolerance):
    jacobian, expected = built(name, dtype)
    assert_right(jacobian, expected, tolerance)
    assert jacobian.way == CASES[name][1]
    assert bool(jacobian.note) == ("passes" in jacobian.way)


@pytest.mark.parametrize(
    "name", ["laplace", "joined_equations", "a_coefficient", "a_curve", "normed_weights"]
)
def test_in_small_tiles_with_robust_weights(name):
    jacobian, expected = built(name, budget=5000, robust="cauchy")
    assert len([*jacobian.tiles()]) > 2
    assert_right(jacobian, expected)


def test_the_note_names_what_forced_the_passes():
    assert "NativeLayerNorm" in built("layer_norm")[0].note
    assert "several residuals" in built("batch_norm")[0].note
    assert "no second derivative" in built("a_custom_function")[0].note


@pytest.mark.parametrize("misreading", [lambda m: m.flip(0), lambda m: m.missing, lambda m: m.T])
def test_a_graph_that_is_misread_costs_only_time(misreading, monkeypatch):
    matrix = graph._matrix
    monkeypatch.setattr(graph, "_matrix", lambda *args: misreading(matrix(*args)))
    jacobian, expected = built("laplace")
    assert_right(jacobian, expected)
    assert "passes" in jacobian.way


def test_more_residuals_than_float32_can_number_in_one_pass():
    net, x = perceptron(), torch.randn(5000, 2)
    flat, residuals = FlatView(net.parameters()), Residuals.of(net(x), Robust())
    with torch.no_grad():
        jacobian = Jacobian(residuals, flat, Workspace.near(flat.device, 2**30, Ranks(False)))
    assert jacobian.way == "graph"


@pytest.mark.parametrize("budget", [2**30, 20_000])
@pytest.mark.parametrize("kind", [Orthogonal, Tall, Wide])
def test_each_system_solves_the_same_problem(kind, budget):
    jacobian, J = built("laplace", budget=budget)
    r, (at, push, scale) = torch.randn(len(J), dtype=F64), torch.randn(3, J.shape[1], dtype=F64)
    scale = scale.exp() * (torch.arange(len(scale)) != 3)
    system, free = kind(jacobian), scale > 0
    system.rescale(scale)
    assert system.damp(0.7)
    v = system.solve(r, at, push)
    gradient = J.T @ (r + J @ (v - at)) + push + 0.7 * v / scale.square()
    assert v[3] == 0
    assert gradient[free].abs().max() < 1e-9
    torch.testing.assert_close(system.column_squares(), J.square().sum(0))
    assert system.curvature(v).item() == pytest.approx((J @ v).square().sum().item())


def test_it_stays_right_when_a_parameter_that_is_an_operand_is_written():
    left, right = (torch.randn(s, dtype=F64, requires_grad=True) for s in ((80, 12), (12, 2)))
    flat, residuals = FlatView([left, right]), Residuals.of((left @ right).tanh(), Robust())
    with torch.no_grad():
        jacobian = Jacobian(residuals, flat, Workspace.near(flat.device, 10**6, Ranks(False)))
        jacobian.form()
        before = jacobian.times(vector := torch.randn(flat.dimension, dtype=F64))
        flat.write(vector)
        assert "graph" in jacobian.way
        assert torch.equal(jacobian.times(vector), before)
