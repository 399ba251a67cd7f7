"""The paper's pseudocode, written naively: every iterate stored, and no thought for rounding."""

import itertools
import math

from tests.helpers import gradient


def agd_until_guilty(f, y0, epsilon, L, sigma):
    """Returns xs, ys, u, v, each ψ(z_t), and the branch of the certificate that fired."""
    kappa = L / sigma
    omega = (math.sqrt(kappa) - 1) / (math.sqrt(kappa) + 1)
    xs, ys, psis = [y0], [y0], []
    for t in itertools.count(1):
        ys.append(xs[-1] - gradient(f, xs[-1]) / L)
        xs.append(ys[-1] + omega * (ys[-1] - ys[-2]))
        if f(ys[-1]) > f(y0):
            return xs, ys, *find_witness_pair(f, xs, ys, y0, sigma), psis, "uphill"
        g = gradient(f, ys[-1])
        z = ys[-1] - g / L
        psis.append(f(y0) - f(z) + sigma / 2 * (z - y0).square().sum())
        if g @ g > 2 * L * psis[-1] * math.exp(-t / math.sqrt(kappa)):
            return xs, ys, *find_witness_pair(f, xs, ys, z, sigma), psis, "stalled"
        if g.norm() <= epsilon:
            return xs, ys, None, None, psis, None


def find_witness_pair(f, xs, ys, w, sigma):
    for v, y in zip(xs[:-1], ys, strict=False):
        for u in (y, w):
            if f(u) < f(v) + gradient(f, v) @ (u - v) + sigma / 2 * (u - v).square().sum():
                return u, v
    raise AssertionError("Corollary 1 says that this line is never reached")


def guarded_round(f, p, L1, epsilon, alpha, eta, third_order):
    """Lines 2 to 9 of Algorithm 3."""

    def f_hat(x):
        return f(x) + alpha * (x - p).square().sum()

    xs, ys, u, v, *_ = agd_until_guilty(f_hat, p, epsilon / 10, L1 + 2 * alpha, alpha)
    if u is None:
        return ys[-1]
    distance = (u - v).norm()
    delta = (u - v) / distance
    if not third_order:
        return min([u, *ys, u + eta * delta, u - eta * delta], key=f)
    j = next(j for j, x in enumerate(xs) if x is v)
    line = [(ys[j] + ys[j - 1]) / 2, 3 * ys[j - 1] - 2 * ys[j]] if j else []
    eta_prime = math.sqrt(eta * (eta + distance)) - distance
    return min([u, *ys, *line, u + eta_prime * delta, v - eta * delta], key=f)


def practical_round(f, p, L1, c1, exploit):
    """A round with the five changes of supplement E.1. Returns p_k and the new L1."""
    alpha = c1 * gradient(f, p).norm().item() ** (2 / 3)
    L = L1 + 2 * alpha
    root = math.sqrt(L / alpha)

    def f_hat(x):
        return f(x) + alpha * (x - p).square().sum()

    def descend(x):
        g, factor = gradient(f_hat, x), 1
        while f_hat(x - g / (factor * L)) > f_hat(x) - g @ g / (2 * factor * L):
            factor *= 2
        return x - g / (factor * L), factor

    xs, ys, candidates, w = [p], [p], [p], None
    for t in itertools.count(1):
        y, factor = descend(xs[-1])
        candidates.append(y)
        if factor > 1:
            break
        x = y + (root - 1) / (root + 1) * (y - ys[-1])
        if f(x) > f(y):
            candidates += [(y + ys[-1]) / 2, 3 * ys[-1] - 2 * y]
        xs.append(x)
        ys.append(y)
        if f_hat(y) > f_hat(p):
            w = p
            break
        if f_hat(x) + gradient(f_hat, x) @ (y - x) > f_hat(y):
            w = y
            break
        z, factor = descend(y)
        norm = gradient(f_hat, y).norm()
        psi = f_hat(p) - f_hat(z) + alpha / 2 * (z - p).square().sum()
        if factor > 1 or norm**2 > 2 * L * psi * math.exp(-t / root):
            candidates.append(z)
            w = None if factor > 1 else z
            break
        if norm <= gradient(f, p).norm() / 10:
            break

    def negative_curvature(pair):
        v, u = pair
        return 2 * (f(v) + gradient(f, v) @ (u - v) - f(u)) / (u - v).square().sum()

    if w is not None and exploit:
        pairs = [*zip(xs[1:], ys[1:], strict=True), *((v, w) for v in xs[:-1] if v is not w)]
        guilty = [pair for pair in pairs if negative_curvature(pair) > 0]
        for v, u in sorted(guilty, key=negative_curvature)[-5:]:
            low, high = (u - v).norm() / 100, 100 * (u.norm() + v.norm())
            for i, z, sign in itertools.product(range(10), (u, v), (1, -1)):
                candidates.append(
                    z + sign * low * (high / low) ** (i / 9) * (u - v) / (u - v).norm()
                )
    return min(candidates, key=f), factor * L1
