"""Telling a network from other models, by the shapes of its tensors alone."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

from .blocks import FEWEST_ENTRIES

Shapes = Sequence[Sequence[int]]


def is_network(shapes: Shapes) -> bool:
    """Whether these look like layers: three weights, or two that chain and a third tensor.

    Factors help nearly every network from the first step. They do not help an image or a linear
    model, and they lead a low-rank fit from a small start into poor minima.
    """
    weights = [shape for shape in shapes if len(shape) > 1]
    if not any(math.prod(shape) >= FEWEST_ENTRIES for shape in weights):
        return False
    chained = any(a[0] == b[1] or a[1] == b[0] for a, b in pairwise(weights))
    return len(weights) > 2 or (chained and len(shapes) > 2)


def has_inputs_first(shapes: Shapes) -> bool:
    """Whether the weights chain as in `x @ W`. Those of `nn.Linear` have their outputs first."""
    pairs = list(pairwise(shape for shape in shapes if len(shape) > 1))
    return sum(a[1] == b[0] for a, b in pairs) > sum(a[0] == b[1] for a, b in pairs)


def layer_spans(shapes: Shapes) -> list[list[int]]:
    """The start and stop of each stretch of weights, biases and gains in a flat vector.

    What is left out, such as a coefficient of a PDE, may have any unit.
    """
    sides = {side for shape in shapes if len(shape) > 1 for side in shape[:2] if side > 1}
    spans: list[list[int]] = []
    stop = 0
    for before, shape in pairwise([(), *shapes]):
        start, stop = stop, stop + math.prod(shape)
        is_bias = len(before) > 1 and tuple(shape) == (before[0],)
        if len(shape) > 1 or is_bias or (shape and shape[0] in sides):
            spans.append([spans.pop()[0] if spans and spans[-1][1] == start else start, stop])
    return spans
