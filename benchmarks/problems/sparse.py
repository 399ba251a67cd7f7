"""Sparse least squares, written as a user would: with plain indexing, and no hints.

The files are not part of this project. Ladybug is from Bundle Adjustment in the Large, by Agarwal,
Snavely, Seitz and Szeliski. The pose graphs are the public M3500, intel and sphere2500.
"""

from __future__ import annotations

import bz2
import math
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import cross

_F64 = torch.float64

FILES = {
    "Ladybug-49": "problem-49-7776-pre.txt.bz2",
    "M3500": "M3500.g2o.bz2",
    "intel": "intel.g2o.bz2",
    "sphere2500": "sphere2500.g2o.bz2",
}


class Sparse(NamedTuple):
    """The closure returns a tensor, or a dict of them."""

    params: list[Tensor]
    residuals: Callable[[], Tensor | dict[str, Tensor]]

    def vector(self) -> Tensor:
        """All residuals."""
        own = self.residuals()
        return torch.cat([t.flatten() for t in (own.values() if isinstance(own, dict) else [own])])

    def loss(self) -> Tensor:
        """The sum of their squares."""
        own = self.residuals()
        first, *rest = (
            t.square().sum() for t in (own.values() if isinstance(own, dict) else [own])
        )
        return sum(rest, first)


def from_file(path: Path) -> Sparse:
    """A problem of BAL's format, or of g2o's."""
    text = bz2.decompress(path.read_bytes()).decode()
    if ".g2o" not in path.name:
        numbers = torch.tensor([*map(float, text.split())], dtype=_F64)
        sizes = numbers[:3].long() * torch.tensor([9, 3, 4])
        seen, cameras, points = numbers[3:].split(sizes[[2, 0, 1]].tolist())
        camera, point = seen.view(-1, 4)[:, :2].long().T.contiguous()
        pixels = seen.view(-1, 4)[:, 2:].contiguous()
        return _bundle(cameras.view(-1, 9), points.view(-1, 3), camera, point, pixels)
    lines = [line.split() for line in text.splitlines()]
    poses, edges = (
        torch.tensor([[*map(float, own[1:])] for own in lines if kind in own[0]], dtype=_F64)
        for kind in ("VERTEX", "EDGE")
    )
    return _pose_graph(poses[:, 1:].clone(), edges)


def _pose_graph(poses: Tensor, edges: Tensor) -> Sparse:
    (i, j), width, first = edges[:, :2].long().T.contiguous(), poses.shape[1], poses[0].clone()
    moves, size = edges[:, 2 : 2 + width].contiguous(), min(width, 6)
    information = edges.new_zeros(len(edges), size, size)
    rows, columns = torch.triu_indices(size, size)
    information[:, columns, rows] = edges[:, 2 + width :]
    roots, errors = torch.linalg.cholesky(information), _planar if width == 3 else _spatial

    def residuals() -> dict[str, Tensor]:
        weighted = (errors(poses[i], poses[j], moves)[:, :, None] * roots).sum(1)
        return {"edges": weighted, "anchor": 1e3 * (poses[0] - first)}

    return Sparse([poses.requires_grad_()], residuals)


def _planar(a: Tensor, b: Tensor, moves: Tensor) -> Tensor:
    """A pose is x, y and an angle."""

    def turned_back(x: Tensor, y: Tensor, angle: Tensor) -> tuple[Tensor, Tensor]:
        c, s = angle.cos(), angle.sin()
        return c * x + s * y, c * y - s * x

    x, y = turned_back(b[:, 0] - a[:, 0], b[:, 1] - a[:, 1], a[:, 2])
    turn = (b[:, 2] - a[:, 2] - moves[:, 2] + math.pi) % (2 * math.pi) - math.pi
    return torch.stack([*turned_back(x - moves[:, 0], y - moves[:, 1], moves[:, 2]), turn], 1)


def _spatial(a: Tensor, b: Tensor, moves: Tensor) -> Tensor:
    """A pose is a position, and a quaternion of any length with its real part last."""

    def unit(q: Tensor) -> Tensor:
        return q / q.norm(dim=1, keepdim=True)

    def turned_back(v: Tensor, q: Tensor) -> Tensor:
        twice = 2 * cross(v, q[:, :3])
        return v + q[:, 3:] * twice + cross(twice, q[:, :3])

    def between(p: Tensor, q: Tensor) -> Tensor:
        axis = p[:, 3:] * q[:, :3] - q[:, 3:] * p[:, :3] - cross(p[:, :3], q[:, :3])
        return torch.cat([axis, (p * q).sum(1, keepdim=True)], 1)

    p, q, measured = unit(a[:, 3:]), unit(b[:, 3:]), moves[:, 3:]
    shift = turned_back(turned_back(b[:, :3] - a[:, :3], p) - moves[:, :3], measured)
    turn = between(measured, between(p, q))
    return torch.cat([shift, 2 * turn[:, :3] * turn[:, 3:].sign()], 1)


def _projected(cameras: Tensor, points: Tensor) -> Tensor:
    """A camera is a rotation vector, a shift, a focal length and two radial terms."""
    angle = cameras[:, :3].norm(dim=1, keepdim=True)
    axis, c = cameras[:, :3] / angle, angle.cos()
    along = (axis * points).sum(1, keepdim=True) * (1 - c)
    seen = points * c + cross(axis, points) * angle.sin() + axis * along + cameras[:, 3:6]
    plane = -seen[:, :2] / seen[:, 2:]
    r2 = plane.square().sum(1, keepdim=True)
    return cameras[:, 6:7] * (1 + r2 * (cameras[:, 7:8] + r2 * cameras[:, 8:])) * plane


def _bundle(
    cameras: Tensor, points: Tensor, camera: Tensor, point: Tensor, pixels: Tensor
) -> Sparse:
    cameras, points = (tensor.clone().requires_grad_() for tensor in (cameras, points))
    return Sparse([cameras, points], lambda: _projected(cameras[camera], points[point]) - pixels)


def made_bundle(observations: int, device: str | torch.device = "cpu") -> Sparse:
    """100 cameras in a row. Each point is seen by five that are near it."""
    torch.manual_seed(0)
    points = torch.rand(observations // 5, 3, dtype=_F64) * torch.tensor([100, 6, 6])
    points -= torch.tensor([0, 3, 14])
    cameras = 0.05 * torch.randn(100, 9, dtype=_F64)
    cameras[:, 6], cameras[:, 7:] = 500, 0
    cameras[:, 3] -= torch.arange(100)
    cameras[:, 1:3] /= 10  # A wider turn about the origin would take a far camera out of the row.
    near = torch.rand(len(points), 11).argsort(1)[:, :5]
    camera = (points[:, :1].long().clamp(5, 94) - 5 + near).flatten()
    point = torch.arange(len(points)).repeat_interleave(5)
    pixels = _projected(cameras[camera], points[point]) + torch.randn(len(point), 2, dtype=_F64)
    cameras[:, 3:6] += 0.05 * torch.randn(100, 3)
    points += 0.2 * torch.randn_like(points)
    return _bundle(*(tensor.to(device) for tensor in (cameras, points, camera, point, pixels)))


def bratu(side: int = 100) -> Sparse:
    """−Δu = 6eᵘ on the unit square, with u = 0 on its edge."""
    inner = torch.zeros(side, side, dtype=_F64, requires_grad=True)

    def residuals() -> Tensor:
        u = torch.nn.functional.pad(inner, (1, 1, 1, 1))
        around = u[2:, 1:-1] + u[:-2, 1:-1] + u[1:-1, 2:] + u[1:-1, :-2]
        return (around - 4 * inner) * (side + 1) ** 2 + 6 * inner.exp()

    return Sparse([inner], residuals)


def global_fit(curves: int = 1000) -> Sparse:
    """Each curve has two sizes and a floor of its own. All share the two lifetimes."""
    torch.manual_seed(0)
    t = torch.linspace(0, 10, 50, dtype=_F64)

    def model(sizes: Tensor, floors: Tensor, lifetimes: Tensor) -> Tensor:
        decays = (-t / lifetimes[:, None]).exp()
        return sizes[:, :1] * decays[0] + sizes[:, 1:] * decays[1] + floors[:, None]

    true = 1 + torch.rand(curves, 2), torch.randn(curves), torch.tensor([0.7, 3.0])
    y = model(*true) + 0.02 * torch.randn(curves, len(t), dtype=_F64)
    start = torch.ones(curves, 2), torch.zeros(curves), torch.tensor([0.4, 5.0])
    params = [tensor.double().requires_grad_() for tensor in start]
    return Sparse(params, lambda: model(*params) - y)


def inversion(side: int = 100, measurements: int = 200) -> Sparse:
    """The logarithm of a density, from sensors that each see all of it. It is smooth a priori."""
    torch.manual_seed(0)
    axis = torch.linspace(0, 1, side, dtype=_F64)
    places, sensors = torch.cartesian_prod(axis, axis), torch.rand(measurements, 2, dtype=_F64)
    kernel = 1 / (1 + (torch.cdist(sensors, places) / 0.05).square())
    kernel /= kernel.sum(1, keepdim=True)
    x, y = places.T
    true = (6 * x).sin() * (5 * y).cos() + 1.5 * (-60 * ((x - 0.3) ** 2 + (y - 0.7) ** 2)).exp()
    data = kernel @ true.exp() + 0.002 * torch.randn(measurements, dtype=_F64)
    field = torch.zeros(side, side, dtype=_F64, requires_grad=True)

    def residuals() -> dict[str, Tensor]:
        misfit = (kernel @ field.exp().flatten() - data) / 0.002
        return {"data": misfit, "across": 3 * field.diff(dim=0), "along": 3 * field.diff(dim=1)}

    return Sparse([field], residuals)


MADE: dict[str, Callable[[], Sparse]] = {
    "Bratu": bratu,
    "global fit": global_fit,
    "inversion": inversion,
}
