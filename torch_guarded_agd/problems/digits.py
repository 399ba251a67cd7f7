"""MNIST reduced to ten principal components, as in supplement E.3.

The digits are the work of Yann LeCun, Corinna Cortes and Christopher J. C. Burges.
"""

from __future__ import annotations

import gzip
import hashlib
import tempfile
import zlib
from importlib import resources
from os import PathLike
from pathlib import Path

import torch
from torch import Tensor

Split = tuple[Tensor, Tensor]

_SHIPPED = "mnist_features.pt"
_STEPS_PER_UNIT = 4096
"""Features ship as int16 multiples of 1/4096: a range of ±8 deviations, in half float32's size."""

_MD5 = {
    "train-images-idx3-ubyte": "6bbc9ace898e44ae57da46a324031adb",
    "train-labels-idx1-ubyte": "a25bea736e30d166cdddb491f175f624",
    "t10k-images-idx3-ubyte": "2646ac647ad5339dbf082846283269ea",
    "t10k-labels-idx1-ubyte": "27ae3e4e09519cfbb04c329615203637",
}
"""Of the unpacked files, since a sum of the gzipped ones depends on who packed them."""


def mnist_features(folder: str | PathLike[str] | None = None) -> tuple[Split, Split]:
    """The training and the test split, each as float32 features (n × 10) and int64 labels.

    The digits are the work of Yann LeCun, Corinna Cortes and Christopher J. C. Burges. The copy in
    the package is rounded to 1/4096 of a standard deviation.

    Args:
        folder: None reads the copy that ships with the package. Otherwise the features are
            computed, through torchvision, from the four MNIST files in `folder`, `folder/raw` or
            `folder/MNIST/raw`. They may be gzipped or read-only. If there is none, they are
            downloaded.

    Example:
        >>> (features, labels), test = mnist_features()
        >>> features.shape
        torch.Size([60000, 10])
    """
    if folder is not None:
        return _preprocess(*read_digits(Path(folder).expanduser()))
    with resources.files(__package__).joinpath(_SHIPPED).open("rb") as file:
        saved = torch.load(file, weights_only=True)
    train, test = ((x.float() / _STEPS_PER_UNIT, y.long()) for x, y in saved)
    return train, test


def write_shipped(folder: str | PathLike[str]) -> None:
    """For maintainers: rebuild the shipped copy from the MNIST files in `folder`."""
    splits = mnist_features(folder)
    packed = [((x * _STEPS_PER_UNIT).round().short(), y.byte()) for x, y in splits]
    torch.save(packed, Path(__file__).with_name(_SHIPPED))


def _preprocess(train: Split, test: Split) -> tuple[Split, Split]:
    """Standardise each image, project on the training set's components, standardise those."""
    images = [_standardised_rows(pixels) for pixels, _ in (train, test)]
    components = torch.linalg.eigh(images[0].T.cov()).eigenvectors[:, -10:].flip(1)
    largest = components.gather(0, components.abs().argmax(dim=0, keepdim=True))
    components *= largest.sign()  # An eigenvector's sign is otherwise up to the solver.
    projected = [rows @ components for rows in images]
    deviation, mean = torch.std_mean(projected[0], dim=0, correction=0)
    train_x, test_x = (((rows - mean) / deviation).float() for rows in projected)
    return (train_x, train[1]), (test_x, test[1])


def _standardised_rows(pixels: Tensor) -> Tensor:
    rows = pixels.flatten(1).double()
    deviation, mean = torch.std_mean(rows, dim=1, correction=0, keepdim=True)
    return rows.sub_(mean).div_(deviation)


def read_digits(folder: Path) -> tuple[Split, Split]:
    """The training and the test split as bytes, from the files that `mnist_features` names."""
    try:
        from torchvision.datasets import MNIST
    except ImportError as error:
        raise ImportError(
            "Reading MNIST files needs torchvision: install the 'examples' extra."
        ) from error

    if not any(_find(folder, name) for name in _MD5):
        try:
            MNIST(str(folder), download=True)
        except (OSError, RuntimeError) as error:
            raise FileNotFoundError(
                f"{folder} holds none of the MNIST files ({', '.join(_MD5)}), and downloading "
                f"them there failed: {error}"
            ) from error
    # torchvision wants unpacked files in its own layout, and the user's folder may be read-only.
    with tempfile.TemporaryDirectory() as root:
        raw = Path(root, "MNIST", "raw")
        raw.mkdir(parents=True)
        for name in _MD5:
            (raw / name).write_bytes(_unpacked(folder, name))
        train, test = MNIST(root, train=True), MNIST(root, train=False)
    return (train.data, train.targets), (test.data, test.targets)


def _find(folder: Path, name: str) -> Path | None:
    places = (folder / "MNIST" / "raw", folder / "raw", folder)
    spellings = (name, f"{name}.gz", name.replace("-idx", ".idx"))
    paths = (place / spelling for place in places for spelling in spellings)
    return next((path for path in paths if path.is_file()), None)


def _unpacked(folder: Path, name: str) -> bytes:
    path = _find(folder, name)
    if path is None:
        raise FileNotFoundError(
            f"The MNIST file {name} (or {name}.gz) is missing from {folder}. Add it, or name an "
            "empty folder to download all four."
        )
    content = path.read_bytes()
    try:
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (OSError, EOFError, zlib.error) as error:
        raise ValueError(f"{path} is damaged: {error}. Replace it.") from error
    if hashlib.md5(content, usedforsecurity=False).hexdigest() != _MD5[name]:
        raise ValueError(f"{path} is damaged: its MD5 sum is not that of MNIST. Replace it.")
    return content
