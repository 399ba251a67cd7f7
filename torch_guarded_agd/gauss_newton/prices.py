"""What work costs on a device, in operations of a large float64 matrix product."""

from __future__ import annotations

from typing import NamedTuple

import torch


class Prices(NamedTuple):
    """They choose between steps, and never change what a step computes.

    Attributes:
        node, entry, product: What a closure call spends on each node of its graph, on each entry
            that a node makes, and on each term of a matrix product.
        forming: Forming, scaling and using an entry of J. Memory limits that.
        own: The optimizer's own work, for each closure call.
        panel: Products of this many rows run at full speed.
        tile: A tile of J has a panel of rows, or this many entries if that is more.
        batch_bytes: The gradients of a batch of passes take about this much.
    """

    node: float
    entry: float
    product: float
    forming: float
    own: float
    panel: int
    tile: int
    batch_bytes: int


CPU = Prices(6e5, 100.0, 8.0, 150.0, 4e7, 192, 2**19, 2**23)
"""Measured on one core. Tiles and batches stay in its cache."""

GPU = Prices(6e8, 400.0, 8.0, 600.0, 3e10, 2048, 2**26, 2**28)
"""Estimated, and never measured: from 3·10¹³ operations and 2·10¹² bytes a second, and 7 µs a
launch. A node takes three launches, and the optimizer's own work about a millisecond."""


def prices_on(device: torch.device) -> Prices:
    """A device with no memory of its own is priced as a CPU."""
    return GPU if device.type in ("cuda", "xpu") else CPU
