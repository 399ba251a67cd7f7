import pytest
import torch
from hypothesis import HealthCheck, Phase, settings
from hypothesis.internal.conjecture import providers

torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    phases=[Phase.generate],  # Shrinking a failure would take minutes.
    report_multiple_bugs=False,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# Hypothesis also draws constants from the source of each module imported so far. That depends on
# which tests a worker has run before, and no setting turns it off. So its pool is left empty.
providers._get_local_constants = lambda: providers._local_constants


def pytest_collection_modifyitems(items):
    """BoTorch's own warnings are let through only where it is used. One place is a docstring."""
    quiet = pytest.mark.filterwarnings(r"ignore:::(torch\.jit|gpytorch|botorch|linear_op|pyro).*")
    for item in items:
        if any(word in item.nodeid for word in ("botorch", "batches.md", "gpytorch")):
            item.add_marker(quiet)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def with_deepxde(monkeypatch):
    """It and neurodiffeq change torch's default dtype and device when they are imported."""
    monkeypatch.setenv("DDE_BACKEND", "pytorch")
    yield
    torch.set_default_dtype(torch.float32)
    torch.set_default_device(None)
