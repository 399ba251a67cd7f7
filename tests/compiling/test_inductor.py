"""With the real compiler. Each program takes seconds, so these are few."""

import os
import subprocess
import sys

import pytest
import torch

from tests.compiling.closures import CLOSURES
from tests.compiling.test_answers import same_answer
from tests.compiling.test_rows import decay, same_results
from torch_guarded_agd import GuardedQuasiNewton, minimize, minimize_batch, problems

pytestmark = [pytest.mark.slow, pytest.mark.timeout(1500)]

SCRIPT = """
import sys, torch, torch_guarded_agd as tga
p = torch.zeros(3, dtype=torch.float64, requires_grad=True)
optimizer = tga.GuardedQuasiNewton([p], precondition=False, compile=True)
report = tga.minimize(optimizer, lambda: (p - torch.arange(3)).cosh().sum())
print(report.status.name, p.round().tolist(), "torch._inductor.compile_fx" in sys.modules)
print(report.compile_note)
"""


def in_a_new_process(cache, **variables):
    env = os.environ | {"TORCHINDUCTOR_CACHE_DIR": str(cache), **variables}
    result = subprocess.run([sys.executable, "-c", SCRIPT], env=env, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout.splitlines(), result.stderr


def test_with_no_compiler_then_with_one_and_then_from_the_cache(tmp_path):
    (result, note), errors = in_a_new_process(tmp_path, CXX=str(tmp_path / "none"))
    assert result.startswith("CONVERGED [0.0, 1.0, 2.0]")
    assert "C++ compiler" in note
    assert errors.count("In spite of compile=True") == 1
    for compiles in (True, False):
        assert in_a_new_process(tmp_path)[0] == [f"CONVERGED [0.0, 1.0, 2.0] {compiles}", ""]


@pytest.mark.parametrize(
    "name", ["batch_norm", "factor_that_may_fail", "fixed_mask", "functional", "complex_numbers"]
)
def test_closures(name):
    note = same_answer(name)
    if name == "complex_numbers" and torch.__version__ < "2.14":  # 2.6 cannot compile 1j * x.
        note = "" if note.startswith("torch cannot compile it") else note
    assert note == CLOSURES[name][1] == ""


def test_a_pinn_takes_the_same_steps():
    def run(compile):
        problem = problems.burgers(points=50)
        optimizer = GuardedQuasiNewton(problem.params, compile=compile)
        assert not minimize(optimizer, problem.closure, max_evals=20).compile_note
        if compile:  # All four kernels of the geometry.
            assert [*map(bool, optimizer._keeper.evaluator._fusion._runs.values())] == [True] * 4
        return problem.params

    torch.testing.assert_close(run(True), run(False), atol=1e-9, rtol=0)


def test_an_index_out_of_range_on_two_threads_is_a_failed_trial():
    table, places = torch.linspace(0, 1, 100) ** 2, torch.linspace(0, 1, 60_000)
    p = torch.tensor([60.0], requires_grad=True)

    def closure():
        index = (places * p).detach().long()
        return (table[index] + places * p - index).mean() * 1e-9 + (p[0] / 99 - 1.2).square()

    torch.set_num_threads(2)
    try:
        optimizer = GuardedQuasiNewton([p], retry_on=IndexError, precondition=False, compile=True)
        report = minimize(optimizer, closure, max_evals=30)
    finally:
        torch.set_num_threads(1)
    assert 90 < p < 100
    assert "IndexError" in report.message + optimizer._keeper.tally.failure
    assert optimizer._keeper.evaluator._has_skipped  # Compiled code has served some calls.


def test_fits_of_rows():
    assert not same_results(decay, upper=1.5).compile_note


def test_losses_of_rows():
    assert not same_results(lambda x, y: decay(x, y).cosh().sum(1), minimize_batch).compile_note
