"""The adapters, with the real BoTorch."""

import pytest
import torch

from torch_guarded_agd import adapters

pytestmark = pytest.mark.xdist_group("frameworks")
CUBE = torch.tensor([[0.0] * 3, [1.0] * 3], dtype=torch.float64)


def hill(X):
    return -(X - 0.3).square().sum(-1, keepdim=True) + (5 * X[..., :1]).sin() / 9


def likelihood(X, outputs=1):
    from botorch.models import SingleTaskGP
    from gpytorch.mlls import ExactMarginalLogLikelihood

    model = SingleTaskGP(X, torch.cat([hill(X), X[:, 1:2].exp()][:outputs], 1))
    return ExactMarginalLogLikelihood(model.likelihood, model)


def fitted(X, **options):
    from botorch.fit import fit_gpytorch_mll

    return fit_gpytorch_mll(
        likelihood(X), optimizer=adapters.botorch.fit, optimizer_kwargs=options
    ).model


def points(count=15):
    return torch.rand(count, 3, dtype=torch.float64)


@pytest.mark.parametrize("outputs", [1, 2])
def test_a_fit_is_as_good_as_botorchs(outputs):
    from botorch.optim.fit import fit_gpytorch_mll_scipy

    X, steps = points(), []
    ours, theirs = likelihood(X, outputs), likelihood(X, outputs)
    result = adapters.botorch.fit(ours, callback=lambda params, result: steps.append(result.step))
    assert result.status.name == "SUCCESS"
    assert result.fval <= fit_gpytorch_mll_scipy(theirs).fval + 1e-6
    assert steps == list(range(1, result.step + 1))
    assert (ours.likelihood.noise >= 0.999e-4).all()


@pytest.mark.parametrize("seed", range(4))
def test_with_no_tolerance_it_reaches_scipys_likelihood(seed):
    from botorch.optim.fit import fit_gpytorch_mll_scipy

    torch.manual_seed(seed)
    X = points()
    result = adapters.botorch.fit(likelihood(X), options={"gtol": 0})
    assert result.fval <= fit_gpytorch_mll_scipy(likelihood(X)).fval + 1e-8


def test_a_fit_takes_bounds_and_limits():
    mll, name = likelihood(points()), "model.covar_module.raw_lengthscale"
    assert adapters.botorch.fit(mll, options={"maxiter": 2}).step == 2
    assert adapters.botorch.fit(mll, timeout_sec=0).status.name == "STOPPED"
    adapters.botorch.fit(mll, bounds={name: (None, 0.4)})
    assert mll.model.covar_module.lengthscale.max() == 0.4
    with pytest.raises(NotImplementedError, match="method='TNC'"):
        adapters.botorch.fit(mll, method="TNC")


@pytest.mark.parametrize("fixed", [None, {1: 0.25}, {0: torch.tensor([0.1, 0.5, 0.9])}])
def test_candidates_are_as_good_as_botorchs(fixed):
    from botorch.acquisition import PosteriorMean
    from botorch.generation import gen_candidates_scipy

    arguments = points(3)[:, None], PosteriorMean(fitted(points())), *CUBE
    fixed = fixed and {k: torch.as_tensor(v).double() if k == 0 else v for k, v in fixed.items()}
    X, values = adapters.botorch.gen_candidates(*arguments, fixed_features=fixed)
    expected, theirs = gen_candidates_scipy(*arguments, fixed_features=fixed)
    torch.testing.assert_close(X, expected, rtol=0, atol=1e-3)
    assert (values >= theirs - 1e-8).all()


@pytest.mark.parametrize(
    "given",
    [
        {"options": {"method": "SLSQP"}},
        {"options": {"with_grad": False}},
    ],
)
def test_what_it_cannot_do_is_refused_by_name(given):
    name = next(iter(given.get("options", given)))
    with pytest.raises(NotImplementedError, match=f" {name}"):
        adapters.botorch.gen_candidates(points(2)[:, None], torch.sum, *CUBE, **given)


@pytest.mark.slow
def test_a_whole_loop():
    from botorch.acquisition import qLogExpectedImprovement
    from botorch.optim import optimize_acqf

    X = points(8)
    for _ in range(3):
        new, _ = optimize_acqf(
            qLogExpectedImprovement(fitted(X, timeout_sec=60), hill(X).max()),
            CUBE,
            q=2,
            num_restarts=3,
            raw_samples=32,
            options={"maxiter": 20, "batch_limit": 2},
            fixed_features={2: 0.3},
            timeout_sec=60,
            gen_candidates=adapters.botorch.gen_candidates,
        )
        assert (new[:, 2] == 0.3).all()
        X = torch.cat([X, new])
    assert hill(X).max() > max(hill(X[:8]).max(), 0.08)


def fitted_with(closure):
    """The result for a closure of one parameter, and that parameter."""
    x = torch.zeros(1, dtype=torch.float64, requires_grad=True)
    options = {"parameters": {"x": x}, "closure": lambda: closure(x), "options": {"tol": 1e-9}}
    return adapters.botorch.fit(likelihood(points()), **options), x.item()


def bowl_and_gradient(x):
    return (x - 0.3).cosh().sum().detach(), [(x - 0.3).sinh().detach()]


def test_a_closure_may_only_return_its_gradients_and_fail_in_a_factorisation():
    def closure(x):
        torch.linalg.cholesky(0.5 - x.detach()[None])
        return bowl_and_gradient(x)

    result, x = fitted_with(closure)
    assert (result.status.name, x) == ("SUCCESS", pytest.approx(0.3, abs=1e-8))


def test_nan_at_the_start_is_a_failure_with_a_warning():
    from botorch.exceptions.warnings import OptimizationWarning
    from linear_operator.utils.errors import NanError

    def closure(x):
        raise NanError("no digits")

    with pytest.warns(OptimizationWarning, match="no digits"):
        result, x = fitted_with(closure)
    assert (result.status.name, x) == ("FAILURE", 0)


def test_candidates_with_bad_gradients_are_not_returned_in_silence():
    from botorch.exceptions.errors import OptimizationGradientError
    from botorch.exceptions.warnings import OptimizationWarning

    def generate(acquisition):
        adapters.botorch.gen_candidates(
            points(2)[:, None], lambda X: acquisition(X).sum((1, 2)), 0, 1
        )

    with pytest.raises(OptimizationGradientError):
        generate(lambda X: (-X).sqrt())
    with pytest.warns(OptimizationWarning, match="STALLED"):
        generate(lambda X: 2 * hill(X).detach() - hill(X))


@pytest.mark.parametrize("index", [1, 2])
@pytest.mark.slow
def test_a_gradient_that_is_wrong_in_one_parameter_is_a_failure(index):
    from botorch.exceptions.warnings import OptimizationWarning

    mll = likelihood(points()).train()
    list(mll.parameters())[index].register_hook(torch.neg)
    with pytest.warns(OptimizationWarning, match="not that of the returned loss"):
        assert adapters.botorch.fit(mll).status.name == "FAILURE"
