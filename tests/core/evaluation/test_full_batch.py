import weakref

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

from tests.helpers import F64, gradient, iterate, leaf
from torch_guarded_agd import GuardedQuasiNewton, full_batch

INPUTS = torch.randn(23, 3, generator=torch.Generator().manual_seed(0), dtype=F64)
TARGETS = INPUTS.sum(dim=1).tanh()


def mean_loss(w, inputs, targets):
    return ((inputs @ w).sin() - targets).square().mean() + 0.1 * w @ w


CHUNKS = {
    "loader": DataLoader(TensorDataset(INPUTS, TARGETS), batch_size=5),
    "shuffled": DataLoader(TensorDataset(INPUTS, TARGETS), batch_size=5, shuffle=True),
    "with-an-empty-one": list(
        zip(INPUTS.split([20, 3, 0]), TARGETS.split([20, 3, 0]), strict=True)
    ),
}


@pytest.mark.parametrize("kind", CHUNKS)
def test_chunks_give_the_whole_batchs_loss_gradient_and_fit(kind):
    w, twin = leaf([0.3, -0.2, 0.9]), leaf([0.3, -0.2, 0.9])
    closure = full_batch(lambda chunk: mean_loss(w, *chunk), CHUNKS[kind])
    assert closure().item() == pytest.approx(mean_loss(w, INPUTS, TARGETS).item(), rel=1e-14)
    assert torch.allclose(w.grad, gradient(lambda w: mean_loss(w, INPUTS, TARGETS), w))
    iterate(GuardedQuasiNewton([w]), closure, 6)
    iterate(GuardedQuasiNewton([twin]), lambda: mean_loss(twin, INPUTS, TARGETS), 6)
    assert torch.allclose(w, twin)


def test_only_one_chunks_activations_are_alive_at_a_time():
    w, saved, most = leaf([1.0, 2.0, 3.0]), weakref.WeakSet(), []

    class Saved:
        def __init__(self, tensor):
            self.tensor = tensor.detach()
            saved.add(self)

    def chunk_loss(chunk):
        most.append(len(saved))
        return mean_loss(w, *chunk)

    with torch.autograd.graph.saved_tensors_hooks(Saved, lambda box: box.tensor):
        full_batch(chunk_loss, CHUNKS["loader"])()
        assert most == [0] * 5
        kept = mean_loss(w, INPUTS, TARGETS)
    assert kept.requires_grad and len(saved) > 0  # So the count above could have been otherwise.


def test_dicts_and_custom_sizes():
    w = leaf(0.0)
    dicts = [{"x": torch.ones(3)}, {"x": torch.zeros(1)}]
    assert full_batch(lambda chunk: chunk["x"].mean() + w, dicts)().item() == 0.75
    assert full_batch(lambda n: n + w, [1, 3], size=lambda n: n)().item() == 2.5


def test_bad_chunks_are_named():
    w = leaf(0.0)
    with pytest.raises(TypeError, match="generator"):
        full_batch(lambda chunk: w, (chunk for chunk in INPUTS))
    with pytest.raises(ValueError, match="must hold examples"):
        full_batch(lambda chunk: w, [])
    with pytest.raises(TypeError, match="size="):
        full_batch(lambda chunk: w, ["a.npy"])
    with pytest.raises(TypeError, match="mean loss"):
        full_batch(lambda chunk: w + chunk, [INPUTS])()
    growing = [INPUTS]
    closure = full_batch(lambda chunk: w + chunk.mean(), growing)
    growing.append(INPUTS)
    with pytest.raises(ValueError, match="46 examples"):
        closure()
