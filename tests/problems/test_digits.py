import gzip
import os
from pathlib import Path

import pytest
import torch

from torch_guarded_agd import problems

FOLDER = os.environ.get("MNIST_DIR")
with_files = pytest.mark.skipif(not FOLDER, reason="set MNIST_DIR to a folder of the MNIST files")


def test_the_shipped_features_are_standardised_principal_components():
    (features, labels), (test_features, test_labels) = problems.mnist_features()
    assert (features.shape, test_features.shape) == ((60_000, 10), (10_000, 10))
    assert labels[:5].tolist() == [5, 0, 4, 1, 9]
    assert test_labels[:5].tolist() == [7, 2, 1, 0, 4]
    assert torch.allclose(features.T.cov(), torch.eye(10), atol=1e-3)
    assert sum(param.numel() for param in problems.mnist().params) == 545


@with_files
@pytest.mark.slow
def test_they_are_what_the_real_files_give():
    for ours, real in zip(problems.mnist_features(), problems.mnist_features(FOLDER), strict=True):
        assert torch.allclose(ours[0], real[0], rtol=0, atol=2e-4)
        assert torch.equal(ours[1], real[1])


@with_files
def test_unpacked_files_are_read_and_a_missing_one_is_named(tmp_path):
    for path in Path(FOLDER).rglob("train-*.gz"):
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    with pytest.raises(FileNotFoundError, match="t10k-images-idx3-ubyte"):
        problems.mnist_features(tmp_path)


@pytest.mark.parametrize(
    "content",
    [b"\0\0\x08\x03", gzip.compress(bytes(999), mtime=0)[:20], b""],
    ids=["header-only", "cut-gzip", "empty"],
)
def test_a_damaged_file_is_named(tmp_path, content):
    (tmp_path / "train-images-idx3-ubyte.gz").write_bytes(content)
    with pytest.raises(ValueError, match=r"train-images-idx3-ubyte\.gz is damaged"):
        problems.mnist_features(tmp_path)


def test_an_empty_folder_is_downloaded_to(tmp_path, monkeypatch):
    from torchvision.datasets import MNIST

    def offline(self):
        raise RuntimeError(f"cannot reach a mirror for {self.root}")

    monkeypatch.setattr(MNIST, "download", offline)
    with pytest.raises(FileNotFoundError, match=f"none of the MNIST files.*mirror for {tmp_path}"):
        problems.mnist_features(tmp_path)


def test_the_fast_layout_computes_the_plain_networks_loss():
    problem, (features, labels) = problems.mnist(3), problems.mnist_features()[0]
    weights = problem.params
    for layer in range(0, 8, 2):
        features = (features.tanh() if layer else features) @ weights[layer].T + weights[layer + 1]
    assert problem.loss().item() == pytest.approx(
        torch.nn.functional.cross_entropy(features, labels).item()
    )
