"""The base optimizer: `step`, written once."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..evaluation.closure import Caller, Closure, as_step, check_closure
from ..evaluation.oracle import Oracle, OutOfBudget, Tally
from ..geometry.geometry import Geometry
from ..report import Report
from ..run import Method, Run
from ..vectors.flat import FlatView
from ..vectors.point import Point
from .accumulation import AccumulationWatch
from .bounds import box_of
from .driver import Driver, Setup
from .state import SavedGroups


class FullBatchOptimizer(SavedGroups):
    """Base of all the optimizers. A subclass names its options and starts its `Method`.

    Args:
        params: Parameters, named parameters or groups. They are optimized as one vector.
        tol: Converge when the gradient's Euclidean norm is at most this; 0 means never. With
            None, run for as long as progress can be measured.
        max_iter: Iterations per `step`. It has no effect on the iterates.
        lr: A first guess at the step size. The groups' "lr" then shows the one in use.
        retry_on: Exceptions of the closure that mean "step too long" rather than "bug".
        process_group: The ranks that share this problem: None for the default group, if
            torch.distributed is initialised, or False to run alone.
    """

    _false_starts = 0
    """Closure calls made while there was no run to count them."""

    _grad_buffers: tuple[object, list[Tensor | None]] | None = None
    """The code of a closure that refills the memory of `.grad`, and that memory."""

    @as_step
    def step(self, closure: Closure) -> Any:
        """Evaluate `closure`, run up to `max_iter` iterations, and return that first loss.

        Afterwards, even after an exception, the parameters hold the best accepted point and
        `.grad` its gradient.
        """
        with self._session(closure, math.inf) as (driver, first_loss):
            for _ in range(self.param_groups[0]["max_iter"]):
                if driver.done:
                    break
                driver.iterate()
        return first_loss

    @property
    def done(self) -> bool:
        """Whether the run has ended, so that another step on the same data would do nothing."""
        return self._driver is not None and self._driver.done

    @property
    def report(self) -> Report:
        """Where the run stands, and why it ended if it has."""
        if self._driver is None:
            return Report(evaluations=self._false_starts)
        return self._driver.run.report()

    @cached_property
    def _watch(self) -> AccumulationWatch:
        return AccumulationWatch()

    def _start(self, run: Run, options: Mapping[str, Any]) -> Method:
        """The method, ready to iterate from `run.best`. This must not evaluate anything."""
        raise NotImplementedError

    @contextmanager
    def _session(self, closure: Closure, budget: float) -> Iterator[tuple[Driver, Any]]:
        """Lend the parameters to the driver, and put them right whatever happens."""
        check_closure(closure, self._name())
        options = self._options()
        self._warn_of_scheduler()
        with torch.inference_mode(False), torch.no_grad(), ExitStack() as stack:
            oracle = self._oracle(closure, budget)
            stack.enter_context(oracle.precision.for_a_step())
            with self._inside_bounds(oracle):
                driver, first_loss = self._open(oracle, options)
            buffers = oracle.caller.flat.grad_buffers
            self._grad_buffers = (_code(closure), buffers) if buffers else None
            try:
                with suppress(OutOfBudget):
                    driver.prepare(options["tol"])
                yield driver, first_loss
            except BaseException:
                if not oracle.waiting:  # The interrupt came while the method changed its state.
                    driver.setup = None
                raise
            finally:
                oracle.remember()
                self._show(driver)
                self._pack()
                driver.run.detach()
        if oracle.closure_moves:
            self._warn_once(
                "clamp",
                "The closure changes the parameters in place, which hides the true slope. To keep "
                "them in a range, remove that and pass lower and upper to GuardedQuasiNewton.",
            )

    def _oracle(self, closure: Closure, budget: float) -> Oracle:
        self._take_unsaved_options()
        if any(map(is_lazy, self._params())):  # A lazy module gets its shapes from a forward pass.
            self._false_starts, budget = self._false_starts + 1, budget - 1
            with torch.enable_grad():
                closure()
        flat = FlatView(self._params(), self._names())
        if self._grad_buffers and self._grad_buffers[0] is _code(closure):
            flat.grad_buffers = self._grad_buffers[1]
        lent = self._snapshots.recall()
        if self._driver is not None and (lent or self._driver.run.best.x.device != flat.device):
            self._pack()
            self._copy_run()
        tally = self._driver.run.tally if self._driver else Tally(self._false_starts)
        oracle = Oracle(Caller(closure, flat, self._process_group, self._retry_on), tally, budget)
        oracle.box = box_of(self._bounded_groups(), flat, oracle.space)
        return oracle

    @contextmanager
    def _inside_bounds(self, oracle: Oracle) -> Iterator[None]:
        """Project the parameters, and undo that if no step can start from there."""
        flat, box = oracle.caller.flat, oracle.box
        if box is None:
            yield
            return
        x = flat.read()
        inside = x.clamp(box.lower, box.upper)
        beyond_rounding = (inside - x).abs() > flat.eps * x.abs()
        if oracle.space.any(beyond_rounding):
            self._warn_once(
                "outside",
                "Some parameters are outside lower and upper, and are moved to the nearest bound.",
            )
        flat.write(inside)
        try:
            yield
        except BaseException:
            flat.write(x)
            raise

    def _open(self, oracle: Oracle, options: Mapping[str, Any]) -> tuple[Driver, Any]:
        fixed = {key: value for key, value in options.items() if key not in ("tol", "max_iter")}
        setup = Setup(oracle.caller.flat.layout + (" bounded" if oracle.box else ""), fixed)

        def start(run: Run) -> Method:
            run.geometry = _new_geometry(run, options, run.best)
            return self._start(run, options)

        if self._driver is not None:
            run, foreign = self._driver.run, self._watch.foreign_gradient(oracle.caller.flat)
            before = run.best
            first_loss = self._driver.reopen(oracle, setup, start)
            if run.geometry.units is None:  # A state of format 1 has none yet.
                run.geometry = _new_geometry(run, options, None)
            if run.best is before:
                self._watch.check(run, foreign if foreign is None else oracle.signed(foreign))
            return self._driver, first_loss
        try:
            self._driver, first_loss = Driver.begin(oracle, setup, start)
        finally:
            self._false_starts = oracle.tally.calls
        return self._driver, first_loss

    def _show(self, driver: Driver) -> None:
        """Put the best point in the parameters, and its step size in the groups."""
        run = driver.run
        flat = run.oracle.caller.flat
        flat.write(run.best.x)
        flat.write_grads(run.oracle.signed(run.best.g), run.reached)
        self._watch.leave(flat)
        self._show_step_size()


def _code(closure: Closure) -> object:
    """The same for closures that one `def` has made."""
    return getattr(closure, "__code__", type(closure))


def _new_geometry(run: Run, options: Mapping[str, Any], start: Point | None) -> Geometry:
    if not options.get("precondition"):
        return Geometry()
    return Geometry.learning(run.space, run.first_step(options["lr"]), start)
