"""Lightning, skorch, Accelerate, GPyTorch and torchdiffeq: the same fit as a plain loop."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from tests.registry import GUARDED, LOSS, every, over
from torch_guarded_agd import LBFGS, GuardedQuasiNewton, Status, minimize

pytestmark = [
    pytest.mark.xdist_group("frameworks"),  # They are slow to import.
    pytest.mark.filterwarnings(
        r"ignore:::(lightning|skorch|accelerate|torch|\w*gpytorch|linear_op).*"
    ),
]
_generator = torch.Generator().manual_seed(0)
INPUTS = torch.randn(24, 2, generator=_generator)
TARGETS = INPUTS.prod(dim=1, keepdim=True).tanh()
STEPS, OPTIONS = 3, {"max_iter": 2}


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))


def backward_loss(model):
    loss = nn.functional.mse_loss(model(INPUTS), TARGETS)
    loss.backward()
    return loss


def assert_plain_fit(model, make, **options):
    twin = network()
    optimizer = make(twin.parameters(), **OPTIONS, **options)
    for _ in range(STEPS):
        optimizer.step(lambda: backward_loss(twin))
    assert not torch.equal(twin[0].weight, network()[0].weight)
    assert all(map(torch.equal, model.parameters(), twin.parameters()))


def fit_with_lightning(make, epochs, checkpoint=None, **settings):
    import lightning

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.model = network()

        def training_step(self, batch, index):
            return nn.functional.mse_loss(self.model(batch[0]), batch[1])

        def configure_optimizers(self):
            return make(self.parameters(), **OPTIONS)

    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    module = Module()
    trainer = lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet, **settings)
    pieces = settings.get("accumulate_grad_batches", 1)
    batches = list(zip(INPUTS.chunk(pieces), TARGETS.chunk(pieces), strict=True))
    trainer.fit(module, DataLoader(batches, batch_size=None), ckpt_path=checkpoint)
    return module.model, trainer


@every(LOSS, long=True)
def test_lightning_through_a_checkpoint(make, tmp_path):
    fit_with_lightning(make, 1)[1].save_checkpoint(tmp_path / "half.ckpt")
    assert_plain_fit(fit_with_lightning(make, STEPS, tmp_path / "half.ckpt")[0], make)


@over(GUARDED)
def test_lightning_float16_scaling_is_refused(make):
    from lightning.pytorch.plugins import MixedPrecision

    plugin = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu", init_scale=4.0))
    with pytest.raises(TypeError, match="GradScaler"):
        fit_with_lightning(make, 1, plugins=[plugin])


@over(GUARDED)
def test_lightning_gradient_accumulation_gets_a_warning(make):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit_with_lightning(make, 3, accumulate_grad_batches=2)
    assert sum("accumulation cannot work" in str(warning.message) for warning in caught) == 1


@over(GUARDED)
def test_a_needless_backward_before_each_step_gets_none(make):
    model = network()
    optimizer = make(model.parameters(), **OPTIONS)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for _ in range(STEPS):
            backward_loss(model)
            optimizer.step(lambda: backward_loss(model))
    assert_plain_fit(model, make)


@every(LOSS, long=True)
def test_skorch(make):
    from skorch import NeuralNetRegressor

    net = NeuralNetRegressor(
        network(),
        optimizer=make.make,
        lr=0.1,
        optimizer__max_iter=2,
        max_epochs=STEPS,
        batch_size=-1,
        train_split=None,
        verbose=0,
    )
    assert_plain_fit(copy.deepcopy(net.fit(INPUTS, TARGETS)).module_, make, lr=0.1)


@every(LOSS, long=True)
def test_accelerate_through_a_checkpoint(make, tmp_path):
    from accelerate import Accelerator

    def prepared():
        accelerator, model = Accelerator(cpu=True), network()
        model, optimizer = accelerator.prepare(model, make(model.parameters(), **OPTIONS))

        def closure():
            optimizer.zero_grad()
            loss = nn.functional.mse_loss(model(INPUTS), TARGETS)
            accelerator.backward(loss)
            return loss

        return accelerator, model, optimizer, closure

    accelerator, _, optimizer, closure = prepared()
    optimizer.step(closure)
    accelerator.save_state(tmp_path)
    accelerator, model, optimizer, closure = prepared()
    accelerator.load_state(tmp_path)
    for _ in range(STEPS - 1):
        optimizer.step(closure)
    assert_plain_fit(model, make)
    assert minimize(optimizer, closure, max_evals=2).status is Status.BUDGET


@over(GUARDED)
def test_gpytorch_hyperparameters_in_float32(make):
    import gpytorch

    class Process(gpytorch.models.ExactGP):
        def __init__(self, x, y):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.ScaleKernel(gpytorch.kernels.RBFKernel())

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))

    x = torch.linspace(0, 1, 80)
    y = (8 * x).sin() + 0.1 * torch.randn(80)
    model = Process(x, y)
    likelihood = gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model)
    report = minimize(make(model.parameters()), lambda: -likelihood(model(x), y))
    assert report.status in (Status.CONVERGED, Status.PRECISION_LIMIT)
    assert model.likelihood.noise.sqrt().item() == pytest.approx(0.1, rel=0.25)


@pytest.mark.parametrize("make", [LBFGS, GuardedQuasiNewton])
@pytest.mark.parametrize("framework", ["lightning", "fabric"])
def test_a_wrapper_sees_the_run(make, framework):
    from lightning.fabric import Fabric
    from lightning.pytorch.core.optimizer import LightningOptimizer

    x = torch.zeros(2, requires_grad=True)
    inner = make([x], max_iter=100)
    if framework == "fabric":
        wrapper = Fabric(accelerator="cpu").setup_optimizers(inner)
    else:
        wrapper = LightningOptimizer(inner)
    assert not wrapper.done
    (wrapper if framework == "fabric" else inner).step(lambda: (x - 3).cosh().sum())
    assert wrapper.done
    assert wrapper.report == inner.report
    (resumed := make([x])).load_state_dict(wrapper.state_dict())
    assert resumed.report == inner.report


@pytest.mark.parametrize("solver", ["odeint", "odeint_adjoint"])
def test_torchdiffeq_with_trials_that_blow_up(solver):
    """y′ = k·y² has a pole at t = 1/k, and the solver asserts when it gets there."""
    import torchdiffeq

    class Growth(nn.Module):
        def __init__(self):
            super().__init__()
            self.k = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

        def forward(self, t, y):
            return self.k * y**2

    def closure():
        tried.append(model.k.item())
        y = getattr(torchdiffeq, solver)(model, 1 + t[:1], t, rtol=1e-5, atol=1e-7)
        return 20 + (y[:, 0] - 1 / (1 - 0.7 * t)).square().sum()

    model, t, tried = Growth(), torch.linspace(0, 1, 4, dtype=torch.float64), []
    LBFGS(model.parameters(), tolerance_grad=1e-2, retry_on=AssertionError).step(closure)
    assert max(tried) > 1
    assert model.k.item() == pytest.approx(0.7, abs=1e-3)
