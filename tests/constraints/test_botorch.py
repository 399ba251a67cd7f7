"""`gen_candidates` with BoTorch's three kinds of constraints."""

import pytest
import torch

from tests.helpers import F64
from torch_guarded_agd.adapters.botorch import gen_candidates

pytestmark = pytest.mark.xdist_group("frameworks")

ONES = torch.ones(2, dtype=F64)
STARTS = torch.tensor([[[0.3, 0.2, 0.1], [0.1, 0.4, 0.2]]], dtype=F64)
CASES = {
    "each point": {"equality_constraints": [(torch.tensor([0, 1]), ONES, 0.5)]},
    "across points": {"inequality_constraints": [(torch.tensor([[0, 2], [1, 0]]), -ONES, -0.6)]},
    "curved": {
        "nonlinear_inequality_constraints": [
            (lambda x: 0.5 - x @ x, True),
            (lambda x: 0.7 - x[:, 0].sum(), False),
        ]
    },
    "with a fixed feature": {
        "inequality_constraints": [(torch.tensor([0, 2]), -ONES, -0.7)],
        "fixed_features": {2: 0.2},
    },
}


def value(x):
    return -(x - x.new_tensor([[0.9, 0.6, 0.8], [0.7, 1.2, 0.3]])).cosh().sum((-2, -1))


@pytest.mark.parametrize("name", CASES)
def test_the_candidates_are_botorchs(name):
    from botorch.generation.gen import gen_candidates_scipy

    given = CASES[name] | {"options": {"method": "SLSQP", "ftol": 1e-13}}
    expected, _ = gen_candidates_scipy(STARTS, value, 0.0, 1.0, **given)
    found, values = gen_candidates(STARTS.expand(3, -1, -1), value, 0.0, 1.0, **given)
    torch.testing.assert_close(found, expected.expand(3, -1, -1), atol=2e-5, rtol=0)
    assert torch.equal(values, value(found))


def test_a_search_that_ends_infeasible_gives_back_its_start():
    from botorch.exceptions.warnings import OptimizationWarning

    given = CASES["curved"] | {"options": {"maxfun": 8}}
    with pytest.warns(OptimizationWarning, match="infeasible"):
        assert torch.equal(gen_candidates(STARTS, value, 0.0, 1.0, **given)[0], STARTS)


@pytest.mark.slow
def test_in_optimize_acqf():
    from botorch.acquisition import UpperConfidenceBound
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf

    torch.manual_seed(0)
    x, cube = torch.rand(12, 3, dtype=F64), torch.tensor([[0.0] * 3, [1.0] * 3], dtype=F64)
    bound = UpperConfidenceBound(SingleTaskGP(x, (4 * x).sin().sum(1, True)), 1.0)
    given = {"bounds": cube, "q": 1, "num_restarts": 4, "raw_samples": 32} | CASES["each point"]
    (found, ours), (_, theirs) = (
        optimize_acqf(bound, gen_candidates=own, **given) for own in (gen_candidates, None)
    )
    assert found[0, :2].sum().item() == pytest.approx(0.5) and ours > theirs - 1e-5
