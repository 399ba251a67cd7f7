"""A step leaves alone what is not its own: torch's switches, snapshots and other tensors."""

import gc
import warnings

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

from tests.helpers import F32, START, bowl, iterate, leaf
from torch_guarded_agd import LBFGS, GuardedAGD, GuardedGaussNewton, GuardedQuasiNewton, minimize
from torch_guarded_agd.core.record import encode, map_tensors

usual = pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, LBFGS])


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="an older torch")
@pytest.mark.parametrize("switch", ["all", "cuda", "matmul", "all and matmul"])
def test_the_precision_switches_are_as_if_no_step_had_run(switch):
    backends = torch.backends
    switches = {"all": backends, "cuda": backends.cudnn, "matmul": backends.cuda.matmul}

    def after(work):
        try:
            for name in switch.split(" and "):
                switches[name].fp32_precision = "tf32"
            work()
            switches[switch.split()[0]].fp32_precision = "ieee"
            return [own.fp32_precision for own in (*switches.values(), backends.mkldnn.matmul)]
        finally:
            for own in (*switches.values(), backends.mkldnn.matmul):
                own.fp32_precision = "none"

    x = leaf(START, F32)
    assert after(lambda: GuardedAGD([x]).step(lambda: bowl(x))) == after(lambda: None)


@usual
def test_a_view_of_a_snapshot_stays_a_snapshot(make):
    x = leaf(torch.linspace(-1, 0, 20_000))
    iterate(optimizer := make([x]), lambda: bowl(x), 3)
    state = map_tensors(optimizer.state_dict(), lambda tensor: tensor.detach().cpu())
    iterate(optimizer, lambda: bowl(x), 3)
    optimizer.load_state_dict(state)
    assert optimizer.report.iterations == 3


@usual
def test_a_dropped_snapshot_costs_no_copy_even_before_a_collection(make):
    def addresses():
        return map_tensors(encode(optimizer._keeper.driver), torch.Tensor.data_ptr)["run"]["best"]

    x = leaf(torch.linspace(-1, 0, 20_000))
    iterate(optimizer := make([x]), lambda: bowl(x), 3)
    before = addresses()
    gc.disable()
    try:
        optimizer.state_dict()
        minimize(optimizer, lambda: bowl(x), max_evals=1)
    finally:
        gc.enable()
    assert addresses() == before


@usual
def test_saving_and_loading_under_inference_mode(make):
    x = leaf(START)
    iterate(optimizer := make([x], lower=torch.full((4,), -2.0)), lambda: bowl(x), 3)
    with torch.inference_mode():
        optimizer.load_state_dict(optimizer.state_dict())
    assert minimize(optimizer, lambda: bowl(x)).loss < 1e-12


@pytest.mark.parametrize("make", [GuardedAGD, GuardedQuasiNewton, GuardedGaussNewton, LBFGS])
def test_a_tensor_outside_the_optimizer_keeps_its_grad(make):
    def closure():
        residuals = x * scale - target
        return residuals if make is GuardedGaussNewton else residuals.square().sum()

    x, scale, target = leaf([0.0, 0.0]), leaf([2.0]), leaf([1.0, 3.0])
    scale.grad = own = torch.ones_like(scale)
    minimize(make([x]), closure)
    assert x.tolist() == pytest.approx([0.5, 1.5])
    assert (scale.grad is own, own.item(), target.grad) == (True, 1, None)


def test_so_it_does_beside_a_reentrant_checkpoint():
    x, start = leaf(START), leaf([0.0] * 4)
    minimize(
        GuardedQuasiNewton([x]),
        lambda: checkpoint(lambda z: bowl(x + z), start, use_reentrant=True),
    )
    assert (bowl(x) < 1e-12, start.grad) == (True, None)


@pytest.mark.parametrize("seed", range(6))
def test_a_fitted_model_whose_backward_sums_in_any_order_is_not_called_random(seed):
    class Shuffled(torch.autograd.Function):
        @staticmethod
        def forward(context, inputs, weight):
            context.inputs = inputs
            return inputs @ weight

        @staticmethod
        def backward(context, grad):
            order = torch.randperm(len(grad))
            return None, (context.inputs[order] * grad[order, None]).sum(0)

    def loss():
        return (Shuffled.apply(inputs, weight).tanh() - targets).square().mean()

    torch.manual_seed(seed)
    inputs, weight = torch.randn(500, 6), nn.Parameter(torch.zeros(6))
    targets = (inputs.sum(1) / 3).tanh() + torch.randn(500) / 5
    minimize(GuardedQuasiNewton([weight]), loss)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        optimizer = GuardedQuasiNewton([weight], max_iter=2)
        for _ in range(3):
            optimizer.step(loss)
