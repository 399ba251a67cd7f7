"""A network's geometry is only as bold as the run has earned."""

import math

import pytest
import torch
from torch import nn
from torch.nn.functional import pad
from torch.nn.utils import parameters_to_vector

from benchmarks.problems.large_pinns import operator
from benchmarks.problems.pinns import inverse_diffusion
from tests.helpers import F64, iterate, leaf, small_network
from tests.registry import GUARDED, over
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedQuasiNewton, Status, minimize
from torch_guarded_agd.geometry.layers import has_inputs_first, is_network, layer_spans
from torch_guarded_agd.geometry.trust import Pace, Trust
from torch_guarded_agd.problems.baseline import torch_lbfgs


def noisy_fit():
    """Parameters, the training loss, and the error on new points."""
    torch.manual_seed(0)
    model = nn.Sequential(
        nn.Linear(3, 64), nn.Tanh(), nn.Linear(64, 64), nn.Tanh(), nn.Linear(64, 1)
    ).double()
    x, new = 2 * torch.rand(2, 200, 3, dtype=F64) - 1

    def truth(points):
        return (2 * points[:, :1]).sin() + points[:, 1:2] * points[:, 2:]

    y = truth(x) + 0.1 * torch.randn(200, 1, dtype=F64)
    return (
        list(model.parameters()),
        lambda: (model(x) - y).square().mean(),
        lambda: (model(new) - truth(new)).norm().item(),
    )


def boldness(optimizer):
    return optimizer._keeper.driver.run.geometry.trust.boldness


@pytest.mark.slow
@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, LBFGS])
def test_noise_is_not_fitted_with_huge_weights(make):
    params, loss, _ = noisy_fit()
    optimizer = torch_lbfgs(params, 300)
    optimizer.step(lambda: (optimizer.zero_grad(), value := loss(), value.backward())[1])
    torchs = parameters_to_vector(params).norm()

    params, loss, _ = noisy_fit()
    minimize(make(params), loss, max_evals=300)
    assert parameters_to_vector(params).norm() < 3 * torchs


@over(GUARDED)
@pytest.mark.parametrize("constant", [-100.0, 100.0])
def test_a_constant_in_the_loss_leaves_the_boldness_alone(make, constant):
    def after(shift):
        params, loss, _ = noisy_fit()
        iterate(optimizer := make(params), lambda: loss() + shift, 25)
        return boldness(optimizer)

    assert after(0.0) > 2
    assert after(constant) == pytest.approx(after(1.0), rel=1e-3)


@over(GUARDED)
def test_boldness_is_earned_from_a_warm_start_and_over_changing_data(make):
    params, loss, _ = noisy_fit()
    iterate(make(params), loss, 30)
    optimizer, first = make(params), loss().item()
    for step in range(4):
        iterate(optimizer, lambda step=step: (1 + step) * loss(), 10)
    assert boldness(optimizer) > 5
    assert loss() < first


def test_boldness_grows_with_the_steps_and_shrinks_with_the_weights():
    trust = Trust([], Pace(3.0, 8.0))
    for step in (*range(1, 20), *range(20, 101, 4)):
        trust.update(step, 4.0)
    assert trust.boldness == pytest.approx((111 / 11) ** 3)
    trust.update(100, 9.0)
    assert trust.boldness == pytest.approx((111 / 11) ** 3 / 1.5**8)
    for square in (1e300, math.inf, 0.0, 1.0):
        trust.update(100, square)
        assert trust.boldness == pytest.approx(1)


@over(GUARDED)
def test_the_layers_units_stay_within_the_boldness_and_a_coefficients_do_not(make):
    network, tiny = small_network(), leaf([2e-6])
    optimizer = make([*network.params, tiny])
    iterate(optimizer, lambda: network.loss() + (1e6 * tiny[0] - 1) ** 4, 40)
    units = optimizer._keeper.driver.run.geometry.units.p
    assert units[:-1].max() / units[:-1].min() <= 1.001 * boldness(optimizer) ** 2
    assert units[-1] < units[:-1].min() / 100


def test_a_young_networks_inputs_stay_timid_however_bold_it_is():
    trust = Trust([], Pace(3.0, 8.0), boldness=1e6, steps=100)
    assert trust.floors == pytest.approx((0.2, 10))
    trust.steps, trust.inputs_first = 1000, True
    assert trust.floors == pytest.approx((0.01, 2e-4))
    trust.is_timid = True
    assert trust.floors == (10, 10)


@over(GUARDED)
def test_weights_that_are_stored_the_other_way_round_take_the_same_steps(make):
    def trained(turn):
        torch.manual_seed(0)
        x, y = torch.randn(50, 5, dtype=F64), torch.randn(50, 2, dtype=F64)
        weights = [
            leaf(turn(torch.randn(s) / 3).contiguous()) for s in [(12, 5), (12, 12), (2, 12)]
        ]
        assert has_inputs_first([w.shape for w in weights]) == (turn is torch.t)

        def loss():
            a, b, c = (turn(w).T for w in weights)
            return (((x @ a).tanh() @ b).tanh() @ c - y).square().mean()

        iterate(make(weights), loss, 10)
        return loss().item()

    assert trained(torch.t) == pytest.approx(trained(torch.clone), rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
def test_an_operator_with_few_data_is_learned_as_well_as_by_torch():
    def error(seed, is_ours):
        pinn = operator(seed)
        problem = pinn.sum_of_squares()
        if is_ours:
            minimize(GuardedQuasiNewton(pinn.params), problem.loss, max_evals=500)
        else:
            torch_lbfgs(pinn.params, 500).step(problem.closure)
        return pinn.error().item()

    assert sorted(error(seed, True) / error(seed, False) for seed in range(3))[1] < 1.2


def test_which_entries_belong_to_layers():
    shapes = [(), (8, 2), (8,), (8,), (3,), (1, 8), (1,), (1,)]
    assert layer_spans(shapes) == [[1, 33], [36, 45]]
    assert is_network([(72, 1), (72, 24), (72,), (72,), (1, 24), (1,)])
    assert not is_network([(2, 2), (2, 2), (1, 2), (2,)])


@over(GUARDED)
@pytest.mark.parametrize(("side", "weight"), [(32, 200), (20, 30)])
def test_a_field_on_a_grid_is_not_harmed(make, side, weight):
    def solve(precondition):
        u, lower = leaf(torch.ones(side, side)), torch.zeros(side, side)
        lower[10:16, 8:24] = 0.8

        def area():
            v = pad(u, (1, 1, 1, 1))
            slopes = v.diff(dim=0)[:, :-1].square() + v.diff(dim=1)[:-1].square()
            return (1 + weight * slopes).sqrt().sum() + 2 * u.sum()

        return minimize(make([u], lower=lower, precondition=precondition, tol=1e-3), area)

    default, raw = solve(True), solve(False)
    assert default.status is Status.CONVERGED
    assert default.loss == pytest.approx(raw.loss)
    assert default.evaluations <= 1.2 * raw.evaluations


@pytest.mark.parametrize("seed", [1, 2])
def test_a_coefficient_beside_a_young_network_does_not_run_off(seed):
    """u_t = k·u_xx with k = e^c. A new network is nearly flat, so the loss hardly feels k."""
    pinn, seen = inverse_diffusion(seed), []
    optimizer, c = GuardedQuasiNewton(pinn.params), pinn.params[-1]
    loss = pinn.sum_of_squares().loss
    minimize(optimizer, loss, max_evals=100, callback=lambda _: seen.append(c.item()))
    assert min(seen) > -10
    assert c.exp().item() == pytest.approx(0.03, rel=0.1)
