"""Sketches of operator networks, and of other terms with many rows and columns."""

from dataclasses import replace

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations

from tests.gauss_newton.test_jacobian import perceptron, unformed
from tests.helpers import F64
from torch_guarded_agd import GuardedGaussNewton, minimize
from torch_guarded_agd.gauss_newton import graph
from torch_guarded_agd.gauss_newton.reading import Reading
from torch_guarded_agd.gauss_newton.sketching.crossing import Crossing
from torch_guarded_agd.gauss_newton.sketching.grids import GridSketch
from torch_guarded_agd.gauss_newton.sketching.sketch import Sketch
from torch_guarded_agd.gauss_newton.turns import Turns

CASES = {}


def case(way):
    return lambda build: CASES.setdefault(build.__name__, (build, way))


def parts(functions=13, places=9, outputs=4, *middle):
    nets = nn.ModuleList([perceptron(*middle, inputs=3, outputs=4), perceptron(outputs=outputs)])
    return nets, nets[0](torch.randn(functions, 3)), torch.randn(places, 2)


@case("graph")
def product():
    nets, B, y = parts()
    return nets, B @ nets[1](y).T - 1


@case("graph")
def as_many_functions_as_places():
    nets, B, y = parts(9, 9)
    return nets, torch.einsum("bi,ni->nb", B, nets[1](y)).sin()


@case("graph")
def a_nonlinear_equation_and_its_start_in_one_vector():
    nets, B, y = parts()
    T, dT = torch.func.jvp(nets[1], (y,), (torch.ones_like(y),))
    terms = B @ dT.T + (B @ T.T) ** 3, B @ nets[1](y[:1]).T, B.sum(), torch.ones(2)
    return nets, torch.cat([term.flatten() for term in terms])


@case("graph")
def two_outputs_by_broadcasting():
    nets, B, y = parts(outputs=8)
    return nets, (B[:, None, None] * nets[1](y).view(-1, 2, 4)).sum(-1)


@case("graph")
def normed_weights():
    nets = nn.ModuleList(parametrizations.weight_norm(nn.Linear(8, 9)) for _ in range(2))
    return nets, nets[0](torch.randn(13, 8)).tanh() @ nets[1](torch.randn(7, 8)).tanh().T


@case("graph")
def an_autoencoder():
    net, x = perceptron(inputs=20, outputs=20), torch.randn(11, 20)
    return net, net(x) - x


@case("graph and passes")
def a_branch_that_mixes_its_functions():
    nets, B, y = parts(13, 9, 4, nn.BatchNorm1d(6))
    return nets, B @ nets[1](y).T


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize(("count", "robust"), [(2, None), (6, "cauchy"), (200, None)])
@pytest.mark.parametrize("name", CASES)
def test_a_sketch_is_the_sums_of_the_true_rows(name, count, robust):
    jacobian, J, residuals = unformed(CASES[name][0], robust=robust, read=Crossing.find)
    with torch.no_grad():
        (sketch := GridSketch(jacobian, count, 5)).form()
    S = sketch.sums.times(torch.eye(len(J), dtype=F64)) / (jacobian.weights if robust else 1)
    assert jacobian.way == CASES[name][1]
    assert ((S != 0).sum(0) == 1).all()
    torch.testing.assert_close(torch.cat([tile for _, tile in sketch.tiles()]), S @ J)
    torch.testing.assert_close(sketch.residuals, S @ jacobian.residuals)
    torch.testing.assert_close(sketch.arrange(residuals), sketch.residuals)


@pytest.mark.parametrize("misreading", [lambda m: m.flip(0), lambda m: m.missing, lambda m: m.T])
def test_a_graph_that_is_misread_costs_only_time(misreading, monkeypatch):
    def read(passes):
        plain = Reading.of(passes, sums=64)
        return Crossing.better_than(plain, passes, 64) or plain

    matrix = graph._matrix
    monkeypatch.setattr(graph, "_matrix", lambda *args: misreading(matrix(*args)))
    jacobian, J, _ = unformed(CASES["product"][0], read=read)
    with torch.no_grad():
        kind = GridSketch if isinstance(jacobian.reading, Crossing) else Sketch
        (sketch := kind(jacobian, 64, 5)).form()
    assert "passes" in jacobian.way
    torch.testing.assert_close(torch.cat([t for _, t in sketch.tiles()]), sketch.sums.times(J))


def test_an_operator_network_takes_sketched_steps_that_lower_its_loss(monkeypatch):
    """They come first here. After a turn of quasi-Newton steps, rounding decides the point."""
    start = Turns.start
    monkeypatch.setattr(Turns, "start", lambda *args: replace(start(*args), uses_jacobian=True))
    branch, trunk = perceptron(inputs=3, outputs=9).double(), perceptron(outputs=9).double()
    a, y = torch.randn(200, 3, dtype=F64) / 4, torch.rand(70, 2, dtype=F64)
    truth = a[:, :2] @ y.T + a[:, 2:]
    optimizer = GuardedGaussNewton([*branch.parameters(), *trunk.parameters()], max_memory=10**6)

    def residuals():
        return branch(a) @ trunk(y).T - truth

    first = residuals().square().sum().item()
    report = minimize(optimizer, residuals, callback=lambda report: report.iterations == 3)
    assert (report.jacobians, report.jacobian_way) == (3, "graph")
    assert report.loss < 0.2 * first
