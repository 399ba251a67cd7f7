import warnings

import pytest
import torch
from torch import nn

from tests.helpers import F32, START, Counted, bowl, gradient, iterate, leaf
from tests.registry import ENDS, GUARDED, LOSS, every, over
from torch_guarded_agd import Status, minimize


def backward(optimizer, x):
    loss = bowl(x)
    loss.backward()
    return loss


def zero_grad_and_backward(optimizer, x):
    optimizer.zero_grad(set_to_none=False)
    return backward(optimizer, x)


def by_hand(optimizer, x):
    x.grad = gradient(bowl, x)
    return bowl(x).item()


def only_the_loss(optimizer, x):
    assert torch.is_grad_enabled()
    return bowl(x).reshape(1)


@every(LOSS, long=True)
@pytest.mark.parametrize("style", [zero_grad_and_backward, by_hand, only_the_loss])
def test_every_style_gives_the_same_iterates(make, style):
    def run(style):
        x = leaf(START)
        optimizer = make([x], max_iter=3)
        with torch.no_grad():
            for _ in range(2):
                optimizer.step(lambda: style(optimizer, x))
        return x, optimizer.report

    (x, report), (expected, _) = run(style), run(backward)
    # Only a returned loss can be differentiated twice; differences match that to eps^(2/3).
    exact_products = style is only_the_loss and report.hessian_products
    assert torch.allclose(x, expected, rtol=0, atol=1e-8 if exact_products else 0)


@every(LOSS, long=True)
def test_step_returns_the_first_loss_and_leaves_the_best_gradient(make):
    x = leaf(START)
    first = bowl(x).item()
    optimizer = make([x], max_iter=4)
    with torch.inference_mode():
        assert optimizer.step(lambda: bowl(x)).item() == first
    assert torch.equal(x.grad, gradient(bowl, x))
    assert optimizer.report.loss == bowl(x).item() < first


@every(LOSS, long=True)
def test_malformed_closures_are_told_what_to_write(make):
    x, other = leaf(START), leaf(START)
    optimizer = make([x])
    with pytest.raises(TypeError, match=r"optimizer\.step\(closure\)"):
        optimizer.step()
    with pytest.raises(TypeError, match="must return the loss"):
        optimizer.step(lambda: bowl(x).backward())
    with pytest.raises(ValueError, match=r"loss\.mean\(\)"):
        optimizer.step(lambda: x**2)
    with pytest.raises(ValueError, match="real"):
        optimizer.step(lambda: 1j * bowl(x))
    for closure in (lambda: bowl(other), lambda: bowl(x).detach(), lambda: backward(None, other)):
        with pytest.raises(ValueError, match="reaches none"):
            optimizer.step(closure)
    assert x.tolist() == START


@every(LOSS, ENDS, long=True)
@pytest.mark.parametrize("iterations", [3, 10_000], ids=["mid-run", "finished"])
@pytest.mark.parametrize("change", ["data", "parameters"])
def test_a_change_between_steps_is_noticed(make, iterations, change):
    x, shift = leaf(START), torch.zeros(4)
    optimizer = make([x], tol=1e-5)
    iterate(optimizer, lambda: bowl(x - shift) + shift.sum(), iterations)
    (shift if change == "data" else x.data).add_(0.5)
    optimizer.step(lambda: bowl(x - shift) + shift.sum())
    assert optimizer.report.loss == (bowl(x - shift) + shift.sum()).item()
    assert minimize(optimizer, lambda: bowl(x - shift) + shift.sum()).status is Status.CONVERGED
    assert torch.allclose(x, 1 + shift.double(), atol=1e-4)


@over(GUARDED)
def test_curvature_survives_a_change_of_data(make):
    x, scales = leaf(torch.zeros(8)), torch.logspace(3, 5, 8)
    optimizer = make([x])
    iterate(optimizer, lambda: (scales * (x - 1) ** 2).sum(), 15)
    step_size = optimizer.param_groups[0]["lr"]
    minimize(optimizer, lambda: (scales * (x - 9) ** 2).sum(), max_evals=1)
    assert optimizer.param_groups[0]["lr"] == step_size


@every(long=True)
@pytest.mark.parametrize("source", ["global", "own"])
def test_a_random_closure_gets_one_warning(make, source):
    generator = torch.Generator().manual_seed(0) if source == "own" else None

    def closure():
        return bowl(x * (1 + 0.3 * torch.randn(4, generator=generator)))

    x = leaf(START, F32)
    optimizer = make([x], max_iter=2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(5):
            optimizer.step(closure)
    (warning,) = caught
    assert "dropout" in str(warning.message)
    assert "sampling" in str(warning.message)
    assert x.isfinite().all()


@over(GUARDED)
def test_minimize_names_dropout(make):
    x = leaf(torch.zeros(50), F32)
    with pytest.warns(RuntimeWarning, match="dropout") as caught:
        report = minimize(make([x]), lambda: bowl(nn.functional.dropout(x, 0.2)))
    assert {warning.filename for warning in caught} == {__file__}
    assert report.status is Status.STALLED
    assert "random" in report.message


def clamped(x):
    x.data.clamp_(max=0.5)
    return bowl(x)


def skewed(x):
    x.grad = gradient(bowl, x) - 3
    return bowl(x).detach()


def reversed_(x):
    x.grad = -gradient(bowl, x)
    return bowl(x).detach()


@every(LOSS, ENDS, long=True)
@pytest.mark.parametrize("closure", [clamped, skewed, reversed_])
@pytest.mark.filterwarnings("ignore:The closure changes the parameters")
def test_a_wrong_gradient_is_named(make, closure):
    x = leaf([-1.5, 0.3, 0.1, -0.4])
    start = bowl(x).item()
    report = minimize(make([x]), lambda: closure(x), max_evals=600)
    assert report.status in (Status.STALLED, Status.BUDGET)  # Momentum may still be creeping down.
    assert report.status is Status.STALLED or make not in GUARDED
    assert all(cause in report.message for cause in ("clipped", "GradScaler", "clamped"))
    assert report.loss <= start * (1 + 1e-14)


def regression(*layers):
    model = nn.Sequential(nn.Linear(3, 4), *layers, nn.Tanh(), nn.Linear(4, 1))
    inputs = torch.randn(32, 3)
    return model, inputs, inputs.sum(1, keepdim=True).sin()


@every(ENDS)
def test_batch_norm_in_training_mode(make):
    model, inputs, targets = regression(nn.BatchNorm1d(4))
    closure = Counted(lambda: (model(inputs) - targets).square().mean())
    optimizer = make(model.parameters(), max_iter=5)
    losses = [optimizer.step(closure).item() for _ in range(3)]
    assert losses[-1] < 0.9 * losses[0]
    assert model[1].num_batches_tracked == closure.calls


@every(LOSS, ENDS)
def test_autocast_around_step_is_autocast_inside_the_closure(make):
    def run(outside):
        torch.manual_seed(0)
        model, inputs, targets = regression()

        def closure():
            with torch.autocast("cpu", enabled=True):
                loss = (model(inputs).float() - targets).square().mean()
            return loss

        optimizer = make(model.parameters(), max_iter=5)
        with torch.autocast("cpu", enabled=outside):
            first = optimizer.step(closure).item()
        assert optimizer.report.loss == closure().item() < first
        return model[0].weight

    assert torch.equal(run(outside=True), run(outside=False))


@every(LOSS, long=True)
def test_a_compiled_loss_compiles_once(make):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    torch.compiler.reset()
    compiled, x, twin = torch.compile(bowl, backend=backend), leaf(START), leaf(START)
    iterate(make([x]), lambda: compiled(x), 5)
    iterate(make([twin]), lambda: bowl(twin), 5)
    assert len(graphs) == 1
    assert torch.equal(x, twin)


@over(GUARDED)
def test_turning_dropout_off_mends_the_run(make):
    x, dropout = leaf(START), nn.Dropout(0.5)
    optimizer = make([x])
    with pytest.warns(RuntimeWarning, match="dropout"):
        minimize(optimizer, lambda: bowl(dropout(x.repeat(20))), max_evals=30)
    dropout.eval()
    assert minimize(optimizer, lambda: bowl(dropout(x.repeat(20)))).status is Status.CONVERGED
