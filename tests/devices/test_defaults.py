"""What CUDA does by default, emulated on the CPU."""

import math

import pytest
import torch

from tests.devices import features, tf32
from tests.helpers import F64, START, bowl, leaf
from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, covariance, minimize
from torch_guarded_agd.batched import algebra
from torch_guarded_agd.core.vectors.ranks import Ranks
from torch_guarded_agd.gauss_newton import prices, workspace

CPU = torch.device("cpu")


def test_the_emulation_follows_torchs_switch():
    x = torch.full((1, 1), 1 + 2**-13)
    with tf32.OnTheCpu():
        assert (x @ x).item() > 1
        with features.tf32():
            assert (x @ x).item() == 1


def test_measurements_switch_tf32_off():
    with tf32.OnTheCpu():
        features.errors_under_tf32(CPU)


def test_convolutions_are_read_in_spite_of_it():
    with tf32.OnTheCpu():
        features.jacobian("convolution", CPU)


@pytest.mark.parametrize("allowed", [False, True])
def test_cudnns_switch_ends_as_it_began(allowed, monkeypatch):
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", allowed)
    x, seen = leaf([0.0]), set()
    covariance(x, lambda: seen.add(torch.backends.cudnn.allow_tf32) or x.cosh().sum())
    assert (seen, torch.backends.cudnn.allow_tf32) == ({False}, allowed)


def test_an_rnn_with_a_generator_of_its_own_is_noticed():
    class CudnnRnn(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            return x + torch.rand(x.shape, generator=own)

        @staticmethod
        def backward(ctx, grad):
            return grad

    x, own = leaf(START), torch.Generator()
    with pytest.warns(RuntimeWarning, match="is random.*RNN must stay in training mode"):
        minimize(GuardedQuasiNewton([x]), lambda: bowl(CudnnRnn.apply(x)), max_evals=2)


def test_a_factor_that_is_not_finite_does_not_exist(monkeypatch):
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda A: (A.sqrt(), torch.zeros(len(A))))
    _, exists = algebra.factor(torch.tensor([[[4.0]], [[math.nan]]]), torch.zeros(2))
    assert exists.tolist() == [True, False]


def test_the_default_memory_is_a_share_of_the_card(monkeypatch):
    assert workspace.Workspace.near(CPU, None, Ranks(False)).budget == 2**30
    monkeypatch.setattr(workspace, "card_memory", lambda _: 80 * 2**30)
    assert workspace.Workspace.near(CPU, None, Ranks(False)).budget == 20 * 2**30
    assert workspace.Workspace.near(CPU, 5, Ranks(False)).budget == 5


@pytest.mark.slow
def test_a_gpus_prices_make_a_large_jacobian_cheap(monkeypatch):
    def jacobians():
        torch.manual_seed(0)
        x, w = torch.randn(150, 100, dtype=F64), leaf(torch.zeros(100, 16))
        return minimize(
            GuardedGaussNewton([w]), lambda: (x @ w).tanh() - 0.1, max_evals=2
        ).jacobians

    assert prices.prices_on(torch.device("cuda")) is prices.GPU
    with pytest.warns(UserWarning, match="A Jacobian would take as long as"):
        on_a_cpu = jacobians()
    monkeypatch.setattr(prices, "CPU", prices.GPU)
    assert jacobians() > on_a_cpu


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="an older torch")
@pytest.mark.filterwarnings("ignore:TF32 acceleration on top of oneDNN")
def test_a_closure_may_switch_cudnn_off():
    def closure():
        with torch.backends.cudnn.flags(enabled=False):
            return x.cosh().sum()

    x = leaf([0.0])
    try:
        torch.backends.fp32_precision = "tf32"
        assert covariance(x, closure).matrix.item() == 1
    finally:
        torch.backends.fp32_precision = "none"
    assert torch.backends.cudnn.fp32_precision == "none"
