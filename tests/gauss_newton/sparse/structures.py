"""Small sparse fits, written in the many ways that people write them."""

import torch
from torch import nn
from torch.nn import functional as F

from benchmarks.problems.sparse import Sparse
from tests.helpers import F64

STRUCTURES = {}
"""By name: a function of the dtype and the device, and the kinds of pattern that it must get."""


class Maker:
    def __init__(self, dtype=F64, device="cpu"):
        self.dtype, self.device, self.generator = dtype, device, torch.Generator().manual_seed(0)

    def data(self, *shape):
        numbers = torch.randn(shape, generator=self.generator, dtype=F64, device="cpu")
        return numbers.to(self.dtype).to(self.device)

    def leaf(self, *shape):
        return self.data(*shape).requires_grad_()

    def index(self, high, *shape):
        return torch.randint(high, shape, generator=self.generator, device="cpu").to(self.device)


def structure(*kinds):
    def enter(build):
        STRUCTURES[build.__name__] = (lambda *a: Sparse(*build(Maker(*a))), set(kinds))
        return build

    return enter


@structure("Gathered")
def two_tables(m):
    a, b, i, j = m.leaf(30, 4), m.leaf(70, 3), m.index(30, 1500), m.index(70, 1500)
    return [a, b], lambda: (a[i][:, :2] * b[j][:, 1:]).sin() + a[i, 2:] * b[j][:, :1]


@structure("Gathered")
def one_flat_vector(m):
    x, i, j = m.leaf(330), m.index(30, 500), m.index(70, 500)

    def residuals():
        a, b = x[:120].view(30, 4).index_select(0, i), x[120:].reshape(70, 3)[j]
        return torch.cat([(a[:, :3] * b).flatten(), (a[:, 3] - b.norm(dim=1)) * 1e-6, x[:2]])

    return [x], residuals


@structure("Gathered")
def computed_before_the_gather(m):
    turns, points, i, j = m.leaf(30, 3), m.leaf(70, 3), m.index(30, 400), m.index(70, 400)

    def residuals():
        axes = torch.eye(3, dtype=m.dtype, device="cpu").to(m.device)
        skew = torch.linalg.cross(turns[:, None], axes[None])
        return ((axes + skew + skew @ skew / 2)[i] @ points[j, :, None])[..., 0] + turns[i]

    return [turns, points], residuals


@structure("Gathered")
def exponentials_and_a_pair_that_cancels(m):
    turns, (i, j) = m.leaf(60, 3), m.index(60, 2, 150)
    j[75] = i[75]

    def residuals():
        axes = torch.eye(3, dtype=m.dtype, device="cpu").to(m.device)
        rotations = torch.linalg.matrix_exp(torch.linalg.cross(axes[None], turns[:, None] / 3))
        return rotations[i].mT @ rotations[j]

    return [turns], residuals


@structure("Gathered")
def masked_at_the_end(m):
    x, i, keep = m.leaf(150, 2), m.index(150, 400, 2), m.data(400) > 0
    return [x], lambda: (x[i[:, 0]] * x[i[:, 1]].cos())[keep]


@structure("Gathered")
def embeddings(m):
    users, items = m.leaf(60, 3), m.leaf(50, 3)
    i, j = m.index(60, 600), m.index(50, 600)
    return [users, items], lambda: (F.embedding(i, users, 0) * F.embedding(j, items)).sum(1)


@structure("Gathered", "Probed")
def gathers_and_shared_numbers(m):
    x, scale, i = m.leaf(200), m.leaf(2), m.index(200, 500)
    return [x, scale], lambda: (x[i] * scale[0]).sin() * scale[1]


@structure("Gathered")
def stencil(m):
    u = m.leaf(14, 40)
    return [u], lambda: u.roll(1, 0) + F.pad(u, (1, 0))[:, :-1] * u - u.flip(1).exp()


@structure("Gathered")
def complex_differences(m):
    z, i, j = torch.view_as_complex(m.data(90, 2)).requires_grad_(), *m.index(90, 2, 300)
    return [z], lambda: z[i] * z[j].conj() - 1


@structure("Probed")
def convolution(m):
    u, kernel = m.leaf(1, 1, 20, 20), m.data(2, 1, 3, 3)
    return [u], lambda: F.conv2d(u.tanh(), kernel, padding=1)


@structure("Probed")
def complex_broadcast(m):
    z, t = torch.view_as_complex(m.data(40, 2, 2)).requires_grad_(), m.data(40)
    return [z], lambda: z[:, :1] * (z[:, 1:] * t).exp()


@structure("Probed")
def broadcast(m):
    own, shared, t = m.leaf(100, 2), m.leaf(), m.data(40)
    return [own, shared], lambda: own[:, :1] * (t * shared).sin() + own[:, 1:]


@structure("Probed")
def assembled_mesh(m):
    u, (i, j) = m.leaf(300), m.index(300, 2, 500)

    def residuals():
        flow = (u[i] - u[j]) ** 3
        return u.index_add(0, i, flow).index_add(0, j, -flow)

    return [u], residuals


@structure("Gathered")
def written_into_place(m):
    inner = m.leaf(300)

    def residuals():
        u = inner.new_zeros(302)
        u[1:-1] = inner
        return ((u[1:] + u[:-1]).exp() * u.diff()).diff()

    return [inner], residuals


@structure("Probed")
def band_stored_densely(m):
    x, band = m.leaf(200), m.data(200, 200).tril(3).triu(-4)
    return [x], lambda: band @ x.sin()


@structure("Gathered", "Probed")
def dense_rows_beside_a_prior(m):
    x, A = m.leaf(400), m.data(35, 400)
    return [x], lambda: {"data": A @ x.exp(), "prior": x.diff(), "fixed": A[0]}


@structure("Probed")
def dense_rows_joined_to_sparse_ones(m):
    x, A = m.leaf(400), m.data(7, 400) / 20
    return [x], lambda: torch.cat([A @ x, F.avg_pool1d(x[None] ** 2, 3, 1)[0]]).tanh() / 9


class OnceOnly(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        return 2 * x

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context, grad):
        return 2 * grad


@structure("Gathered")
def no_second_derivative(m):
    x, i = m.leaf(150), m.index(150, 2, 400)
    return [x], lambda: OnceOnly.apply(x[i[0]] * x[i[1]])


def curves(m, count=150):
    """Each has two unknowns of its own, and all share a third."""
    t, true = m.data(8).abs(), m.data(count, 2) / 4 + 1
    y = true[:, :1] * (-0.7 * t).exp() + true[:, 1:] + 0.01 * m.data(count, 8)
    own, rate = torch.ones_like(true).requires_grad_(), torch.ones_like(t[0]).requires_grad_()
    return Sparse([own, rate], lambda: own[:, :1] * (-rate * t).exp() + own[:, 1:] - y)


def ring(m, count=100, anchored=True, outliers=0):
    """A planar pose graph. Each pose sees the next, and the one after that."""
    steps = torch.arange(count, device="cpu").to(m.device)
    i, j = steps.repeat(2), torch.cat([(steps + 1) % count, (steps + 2) % count])
    angle = steps.to(m.dtype) * (2 * torch.pi / count)
    true = torch.stack([9 * angle.cos(), 9 * angle.sin(), angle.sin()], 1)

    def moves(poses):
        (x, y, turn), heading = (poses[j] - poses[i]).T, poses[i, 2]
        c, s = heading.cos(), heading.sin()
        return torch.stack([c * x + s * y, c * y - s * x, turn], 1)

    seen, poses = moves(true) + 0.01 * m.data(2 * count, 3), true + 0.1 * m.data(count, 3)
    seen[len(seen) - 7 * outliers :: 7, 0] += 3 * bool(outliers)
    poses.requires_grad_()

    def residuals():
        errors = (moves(poses) - seen) / 0.01
        terms = {"next": errors[:count], "loops": errors[count:]}
        return terms | {"anchor": 100 * (poses[0] - true[0])} if anchored else terms

    return Sparse([poses], residuals)


def field(m, side=20, sensors=6):
    """A few sensors that see all of it, and a smoothness prior."""
    u, A = nn.Parameter(m.data(side, side) * 0), m.data(sensors, side**2).abs() / side**2
    y = 1.3 + 0.02 * m.data(sensors)

    def residuals():
        return {"data": 100 * (A @ u.exp().flatten() - y), "x": u.diff(dim=0), "y": u.diff(dim=1)}

    return Sparse([u], residuals)


def lattice(m, side=7):
    """A nonlinear equation on a cube, whose factor is far larger than its Jacobian."""
    u, source = nn.Parameter(m.data(side, side, side) * 0), m.data(side, side, side)

    def residuals():
        around = sum(u.roll(shift, axis) for shift in (1, -1) for axis in range(3))
        return around - 6.5 * u - u**3 - source

    return Sparse([u], residuals)
