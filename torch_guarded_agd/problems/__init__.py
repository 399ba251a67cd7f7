"""The problems that the tests, examples and benchmarks share.

Each function builds a fresh `Problem` from a seed, without touching torch's global generator.
"""

from .classical import biweight, completion, lennard_jones, phase, rosenbrock
from .digits import mnist_features
from .networks import burgers, mnist
from .problem import Problem

__all__ = [
    "Problem",
    "biweight",
    "burgers",
    "completion",
    "lennard_jones",
    "mnist",
    "mnist_features",
    "phase",
    "rosenbrock",
]
