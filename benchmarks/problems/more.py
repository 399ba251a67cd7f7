"""The 35 least-squares problems of Moré, Garbow and Hillstrom, from their standard starts.

Reference:
    Moré, Garbow and Hillstrom, "Testing unconstrained optimization software", 1981. The measured
    values in six of the problems are those that it lists.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, cat, stack
from torch.nn.functional import pad

Function = Callable[[Tensor], Tensor]


class Problem(NamedTuple):
    """`least` is the sum of squares at the minimum that this start leads to, to six digits."""

    residuals: Function
    start: Tensor
    least: float


PROBLEMS: dict[str, Problem] = {}


def _values(values: Any) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64)


def _listed(text: str) -> Tensor:
    return _values([float(word) for word in text.split()])


def _to(n: int) -> Tensor:
    """1, ..., n."""
    return torch.arange(1, n + 1, dtype=torch.float64)


def _problem(start: Sequence[float] | Tensor, least: float = 0.0) -> Callable[[Function], Function]:
    def enter(function: Function) -> Function:
        PROBLEMS[function.__name__] = Problem(function, _values(start), least)
        return function

    return enter


_BARD = _listed(".14 .18 .22 .25 .29 .32 .35 .39 .37 .58 .73 .96 1.34 2.10 4.39")
_GAUSSIAN = _listed(".0009 .0044 .0175 .0540 .1295 .2420 .3521 .3989")
_MEYER = _listed(
    "34780 28610 23650 19630 16370 13720 11540 9744 8261 7030 6005 5147 4427 3820 3307 2872"
)
_KOWALIK_U = _listed("4 2 1 .5 .25 .167 .125 .1 .0833 .0714 .0625")
_KOWALIK = _listed(".1957 .1947 .1735 .16 .0844 .0627 .0456 .0342 .0323 .0235 .0246")
_OSBORNE_1 = _listed(
    """844 908 932 936 925 908 881 850 818 784 751 718 685 658 628 603 580 558 538 522 506 490 478
    467 457 448 438 431 424 420 414 411 406"""
)
_OSBORNE_2 = _listed(
    """1366 1191 1112 1013 991 885 831 847 786 725 746 679 608 655 616 606 602 626 651 724 649 649
    694 644 624 661 612 558 533 495 500 423 395 375 372 391 396 405 428 429 523 562 607 653 672 708
    633 668 645 632 591 559 597 625 739 710 729 720 636 581 428 292 162 98 54"""
)
_GRID = _to(10) / 11


@_problem([-1.2, 1])
def rosenbrock(x: Tensor) -> Tensor:
    return cat([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


@_problem([0.5, -2], 48.9842)
def freudenstein_roth(x: Tensor) -> Tensor:
    a, b = x
    return stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


@_problem([0, 1])
def powell_badly_scaled(x: Tensor) -> Tensor:
    return stack([1e4 * x[0] * x[1] - 1, (-x).exp().sum() - 1.0001])


@_problem([1, 1])
def brown_badly_scaled(x: Tensor) -> Tensor:
    return stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


@_problem([1, 1])
def beale(x: Tensor) -> Tensor:
    return _values([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** _to(3))


@_problem([0.3, 0.4], 124.362)
def jennrich_sampson(x: Tensor) -> Tensor:
    return 2 + 2 * _to(10) - (_to(10)[:, None] * x).exp().sum(1)


@_problem([-1, 0, 0])
def helical_valley(x: Tensor) -> Tensor:
    turns = (x[1] / x[0]).atan() / (2 * math.pi) + (x[0] < 0) / 2
    return stack([10 * (x[2] - 10 * turns), 10 * (x[:2].norm() - 1), x[2]])


@_problem([1, 1, 1], 8.21487e-3)
def bard(x: Tensor) -> Tensor:
    u = _to(15)
    return _BARD - x[0] - u / ((16 - u) * x[1] + u.minimum(16 - u) * x[2])


@_problem([0.4, 1, 0], 1.12793e-8)
def gaussian(x: Tensor) -> Tensor:
    y = cat([_GAUSSIAN, _GAUSSIAN.flip(0)[1:]])
    return x[0] * (-x[1] * ((8 - _to(15)) / 2 - x[2]) ** 2 / 2).exp() - y


@_problem([0.02, 4000, 250], 87.9458)
def meyer(x: Tensor) -> Tensor:
    return x[0] * (x[1] / (45 + 5 * _to(16) + x[2])).exp() - _MEYER


@_problem([5, 2.5, 0.15])
def gulf(x: Tensor) -> Tensor:
    t = _to(99) / 100
    return (-((25 + (-50 * t.log()) ** (2 / 3) - x[1]).abs() ** x[2]) / x[0]).exp() - t


@_problem([0, 10, 20])
def box(x: Tensor) -> Tensor:
    t = _to(10) / 10
    return (-t * x[0]).exp() - (-t * x[1]).exp() - x[2] * ((-t).exp() - (-10 * t).exp())


@_problem([3, -1, 0, 1])
def powell_singular(x: Tensor) -> Tensor:
    a, b, c, d = x.view(-1, 4).T
    return cat([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


@_problem([-3, -1, -3, -1])
def wood(x: Tensor) -> Tensor:
    a, b, c, d = x
    valleys = [10 * (b - a * a), 1 - a, 90**0.5 * (d - c * c), 1 - c]
    return stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


@_problem([0.25, 0.39, 0.415, 0.39], 3.07505e-4)
def kowalik_osborne(x: Tensor) -> Tensor:
    u = _KOWALIK_U
    return _KOWALIK - x[0] * u * (u + x[1]) / (u * (u + x[2]) + x[3])


@_problem([25, 5, -5, -1], 85822.2)
def brown_dennis(x: Tensor) -> Tensor:
    t = _to(20) / 5
    return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2


@_problem([0.5, 1.5, -1, 0.01, 0.02], 5.46489e-5)
def osborne_1(x: Tensor) -> Tensor:
    t = 10 * (_to(33)[:, None] - 1)
    return _OSBORNE_1 / 1000 - x[0] - (x[1:3] * (-t * x[3:]).exp()).sum(1)


@_problem([1, 2, 1, 1, 1, 1], 5.65565e-3)
def biggs(x: Tensor) -> Tensor:
    t = _to(13) / 10
    y = (-t).exp() - 5 * (-10 * t).exp() + 3 * (-4 * t).exp()
    return x[2] * (-t * x[0]).exp() - x[3] * (-t * x[1]).exp() + x[5] * (-t * x[4]).exp() - y


@_problem([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 4.01377e-2)
def osborne_2(x: Tensor) -> Tensor:
    t = (_to(65) - 1) / 10
    peaks = x[1:4] * (-((t[:, None] - x[8:]) ** 2) * x[5:8]).exp()
    return _OSBORNE_2 / 1000 - x[0] * (-t * x[4]).exp() - peaks.sum(1)


@_problem([0] * 12, 4.72238e-10)
def watson(x: Tensor) -> Tensor:
    powers = (_to(29)[:, None] / 29) ** (_to(12) - 1)
    inner = powers[:, :-1] @ (_to(11) * x[1:]) - (powers @ x) ** 2 - 1
    return cat([inner, x[:1], x[1:2] - x[:1] ** 2 - 1])


PROBLEMS["extended_rosenbrock"] = Problem(rosenbrock, _values([-1.2, 1] * 5), 0.0)
PROBLEMS["extended_powell"] = Problem(powell_singular, _values([3, -1, 0, 1] * 3), 0.0)


@_problem(_to(10), 7.08765e-5)
def penalty_1(x: Tensor) -> Tensor:
    return cat([1e-5**0.5 * (x - 1), (x @ x - 0.25)[None]])


@_problem([0.5] * 10, 2.93660e-4)
def penalty_2(x: Tensor) -> Tensor:
    grown, y = (x / 10).exp(), (_to(10) / 10).exp()
    faint = cat([grown[1:] + grown[:-1] - y[1:] - y[:-1], grown[1:] - math.exp(-0.1)])
    return cat([x[:1] - 0.2, 1e-5**0.5 * faint, ((11 - _to(10)) @ x**2 - 1)[None]])


@_problem(1 - _to(10) / 10)
def variably_dimensioned(x: Tensor) -> Tensor:
    total = _to(10) @ (x - 1)
    return cat([x - 1, stack([total, total**2])])


@_problem([0.1] * 10, 2.79506e-5)
def trigonometric(x: Tensor) -> Tensor:
    return 10 - x.cos().sum() + _to(10) * (1 - x.cos()) - x.sin()


@_problem([0.5] * 10)
def brown_almost_linear(x: Tensor) -> Tensor:
    return cat([x[:-1] + x.sum() - 11, x.prod()[None] - 1])


@_problem(_GRID * (_GRID - 1))
def boundary_value(x: Tensor) -> Tensor:
    return -pad(x, (1, 1)).diff(2) + (x + _GRID + 1) ** 3 / (2 * 11**2)


@_problem(_GRID * (_GRID - 1))
def integral_equation(x: Tensor) -> Tensor:
    t = _GRID[:, None]
    return x + (t.minimum(_GRID) * (1 - t.maximum(_GRID))) @ (x + _GRID + 1) ** 3 / (2 * 11)


@_problem([-1] * 10)
def broyden_tridiagonal(x: Tensor) -> Tensor:
    padded = pad(x, (1, 1))
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


@_problem([-1] * 10)
def broyden_banded(x: Tensor) -> Tensor:
    band = torch.ones(10, 10, dtype=torch.float64).triu(-5).tril(1).fill_diagonal_(0)
    return x * (2 + 5 * x * x) + 1 - band @ (x * (1 + x))


@_problem([1] * 10, 10.0)
def linear_full_rank(x: Tensor) -> Tensor:
    return pad(x, (0, 10)) - x.sum() / 10 - 1


@_problem([1] * 10, 20 * 19 / (2 * 41))
def linear_rank_1(x: Tensor) -> Tensor:
    return _to(20) * (_to(10) @ x) - 1


@_problem([1] * 10, (400 + 60 - 6) / (2 * 37))
def linear_with_zeros(x: Tensor) -> Tensor:
    return pad(_to(18) * (_to(10)[1:-1] @ x[1:-1]), (1, 1)) - 1


@_problem(_to(8) / 9, 3.51687e-3)
def chebyquad(x: Tensor) -> Tensor:
    polynomials = [torch.ones_like(x), 2 * x - 1]
    for _ in range(7):
        polynomials.append(2 * (2 * x - 1) * polynomials[-1] - polynomials[-2])
    integrals = _values([0 if i % 2 else -1 / (i * i - 1) for i in range(1, 9)])
    return stack(polynomials[1:]).mean(1) - integrals
