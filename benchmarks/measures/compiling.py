"""What `compile=True` gains and costs, and what a small fit costs without it."""

from __future__ import annotations

import os
import tempfile
import time
from collections.abc import Callable
from functools import partial
from statistics import geometric_mean, median
from typing import Any

import numpy as np
import torch

from torch_guarded_agd import GuardedGaussNewton, GuardedQuasiNewton, covariance, minimize, problems
from torch_guarded_agd.compiling.program import Program
from torch_guarded_agd.compiling.tracer import traced
from torch_guarded_agd.problems import Problem

from ..harness.jax_peer import loaded_jax
from ..harness.meter import in_fresh_processes
from ..harness.tables import table
from ..problems import networks, pinns

_OTHERS: dict[str, Callable[[int], Problem]] = {
    "mnist": problems.mnist,
    "noisy-regression": networks.noisy_regression,
    "layer-norm": networks.layer_norm,
    "lennard-jones": problems.lennard_jones,
    "rosenbrock": problems.rosenbrock,
    "completion": problems.completion,
}
_CALLS, _FIRST_CALLS = 1000, 20


def _problem(name: str) -> Problem:
    return pinns.PINNS[name](0).sum_of_squares() if name in pinns.PINNS else _OTHERS[name](0)


def _seconds(work: Callable[[], object], times: int = 1) -> float:
    """CPU time, with that of the compiler's processes."""
    began = time.process_time() + sum(os.times()[2:4])
    for _ in range(times):
        work()
    return (time.process_time() + sum(os.times()[2:4]) - began) / times


def _run(name: str, compile: bool, calls: int) -> tuple[float, int]:
    problem = _problem(name)
    optimizer = GuardedQuasiNewton(problem.params, tol=problem.tol, compile=compile)
    seconds = _seconds(lambda: minimize(optimizer, problem.loss, max_evals=calls, progress=False))
    assert not optimizer.report.compile_note
    return seconds, optimizer.report.evaluations


def _start_up(name: str, cache: str) -> tuple[float, float]:
    """What the first run in a process takes beyond the second, and the time of a plain call."""
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
    _run(name, False, _FIRST_CALLS)
    extra = _run(name, True, _FIRST_CALLS)[0] - _run(name, True, _FIRST_CALLS)[0]
    return extra, _seconds(_problem(name).closure, 50)


def _warm(name: str, cache: str, calls: int) -> tuple[float, ...]:
    """`_start_up`, and then the seconds a call in whole runs, plain and compiled in turn."""
    start_up, totals = _start_up(name, cache), np.zeros((2, 2))
    while totals[0, 1] < 2 * calls:
        totals += [_run(name, compile, calls) for compile in (False, True)]
    return *start_up, *(totals[:, 0] / totals[:, 1])


def run(quick: bool, workers: int) -> str:
    """Whole runs of `GuardedQuasiNewton`, one at a time, so that no two share the memory bus."""
    names = ["rosenbrock"] if quick else [*pinns.PINNS, *_OTHERS]
    with tempfile.TemporaryDirectory() as folder:
        tasks = [(name, f"{folder}/{name}") for name in names]
        cold = in_fresh_processes(_start_up, tasks, workers, "compiling")
        calls = _CALLS // (10 if quick else 1)
        warm = in_fresh_processes(_warm, [(*task, calls) for task in tasks], 1, "compiled")
    rows, gains = [], {}
    for name, (first, call), (later, again, plain, compiled) in zip(names, cold, warm, strict=True):
        gains[name] = plain / compiled
        pays = f"{first / (plain - compiled):,.0f}" if plain > compiled else "never"
        times = [f"{1e3 * plain:.2f}", f"{1e3 * compiled:.2f}", f"{gains[name]:.1f}"]
        costs = [f"{s:.1f} s, {s / own:,.0f}" for s, own in ((first, call), (later, again))]
        rows.append([name, *times, *costs, pays])
    for title, own in (("PINNs", pinns.PINNS), ("the others", _OTHERS)):
        if found := [gains[name] for name in names if name in own]:
            rows.append([f"Mean of {title}", "", "", f"{geometric_mean(found):.1f}", "", "", ""])
    head = ["", "ms a call", "Compiled", "Times faster", "Cold, in closure calls", "Warm"]
    return table([*head, "Cold pays after calls"], rows)


def _in_jax(name: str, params: list[torch.Tensor]) -> tuple[Any, Any]:
    """The same network and equation, on as many points: the loss, and its start."""
    import jax
    import jax.numpy as jnp

    rng = np.random.default_rng(0)

    def net(weights: Any, x: Any) -> Any:
        for W, b in zip(weights[:-2:2], weights[1:-2:2], strict=True):
            x = jnp.tanh(x @ W.T + b)
        return (x @ weights[-2].T + weights[-1])[:, 0]

    def slope(field: Any, axis: int) -> Any:
        return lambda x: jax.grad(lambda x: field(x).sum())(x)[:, axis]

    def poisson(weights: Any, x: Any, edge: Any) -> Any:
        u = partial(net, weights)
        source = 5 * np.pi**2 * jnp.sin(np.pi * x[:, 0]) * jnp.sin(2 * np.pi * x[:, 1])
        pde = slope(slope(u, 0), 0)(x) + slope(slope(u, 1), 1)(x) + source
        return (pde**2).mean() + 100 * (u(edge) ** 2).mean()

    def burgers(weights: Any, x: Any) -> Any:
        def u(p: Any) -> Any:
            return -jnp.sin(np.pi * p[:, 0]) + p[:, 1] * (1 - p[:, 0] ** 2) * net(weights, p)

        pde = slope(u, 1)(x) + u(x) * slope(u, 0)(x) - 0.02 * slope(slope(u, 0), 0)(x)
        return (pde**2).mean()

    start = [jnp.asarray(param.detach().numpy()) for param in params]
    if name == "poisson":
        inside, edge = rng.uniform(-1, 1, (800, 2)), rng.uniform(-1, 1, (160, 2))
        edge[:80, 0], edge[80:, 1] = np.sign(edge[:80, 0]), np.sign(edge[80:, 1])
        return partial(poisson, x=inside, edge=edge), start
    return partial(burgers, x=rng.uniform([-1, 0], 1, (2000, 2))), start


def _beside_jax(name: str, calls: int) -> list[str]:
    jax = loaded_jax()
    import optax

    problem, solver = _problem(name), optax.lbfgs()
    loss, start = _in_jax(name, problem.params)
    theirs = jax.jit(jax.value_and_grad(loss))

    def call() -> list[torch.Tensor]:
        value = problem.loss()
        return [value, *torch.autograd.grad(value, problem.params)]

    def step(x: Any, state: Any) -> Any:
        f, g = optax.value_and_grad_from_state(loss)(x, state=state)
        change, state = solver.update(g, state, x, value=f, grad=g, value_fn=loss)
        return optax.apply_updates(x, change), state

    def their_run(calls: int, step: Any = jax.jit(step)) -> float:  # noqa: B008
        x, state, made, began = start, solver.init(start), 0, time.process_time()
        while made < calls:
            x, state = step(x, state)
            made += int(optax.tree_utils.tree_get(state, "num_linesearch_steps"))
        return (time.process_time() - began) / made

    (program := Program(trace := traced(call))).compile(trace)
    ours = torch.no_grad()(lambda: program.outputs(trace.inputs))
    sides = ours, lambda: jax.block_until_ready(theirs(start))
    alone = [
        median(own)
        for own in zip(*([_seconds(f, 10) for f in sides] for _ in range(20)), strict=True)
    ]
    their_run(_FIRST_CALLS)
    _run(name, True, _FIRST_CALLS)
    whole = [np.divide(*_run(name, True, calls)), their_run(calls)]
    return [name, *(f"{x:.2f}" for a, b in (alone, whole) for x in (1e3 * a, 1e3 * b, a / b))]


def beside_jax(quick: bool, workers: int) -> str:
    """A call alone, and a call's share of a whole run."""
    tasks = [(name, 30 if quick else _CALLS) for name in ("small-burgers", "poisson")[: 2 - quick]]
    head = ["", "ms for loss and gradient", "JAX", "Ratio", "ms a call in a run", "Optax", "Ratio"]
    return table(head, in_fresh_processes(_beside_jax, tasks, 1, "jax"))


def _small_fit(rounds: int) -> list[str]:
    from scipy.optimize import curve_fit

    def cosine(t: Any, p: Any, library: Any) -> Any:
        return p[0] * library.exp(-p[1] * t) * library.cos(p[2] * t + p[3]) + p[4]

    t, guess = np.linspace(0, 10, 100), [1.5, 0.2, 1.9, 0.3, 0.8]
    y = cosine(t, [2, 0.3, 2, 0.5, 1], np) + np.random.default_rng(0).normal(0, 0.05, 100)
    times, data = torch.tensor(t), torch.tensor(y)

    def ours() -> Any:
        p = times.new_tensor(guess).requires_grad_()
        minimize(GuardedGaussNewton([p]), lambda: cosine(times, p, torch) - data, progress=False)
        return covariance(p, lambda: cosine(times, p, torch) - data).matrix.numpy()

    def theirs() -> Any:
        return curve_fit(lambda t, *p: cosine(t, p, np), t, y, guess)[1]

    assert np.allclose(ours().diagonal(), theirs().diagonal(), rtol=1e-3, atol=0)
    pairs = [(_seconds(ours), _seconds(theirs, 50)) for _ in range(rounds)]
    medians = [f"{1e3 * median(own):.2f}" for own in zip(*pairs, strict=True)]
    return [*medians, f"{median(a / b for a, b in pairs):.0f}"]


def small_fit(quick: bool, workers: int) -> str:
    """A damped cosine with its errors, in plain code."""
    rows = in_fresh_processes(_small_fit, [(5 if quick else 200,)], 1, "small fit")
    return table(["Our milliseconds", "`curve_fit`'s", "Ratio"], rows)
