"""Each example and benchmark, small, as a user would start it."""

import os
import re
import runpy
import socket
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]


def run(*arguments, folder):
    environment = {**os.environ, "OMP_NUM_THREADS": "1"}
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(
        command, cwd=folder, env=environment, capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


def example(name, *arguments, **options):
    return run(ROOT / "examples" / f"{name}.py", *arguments, **options)


def on_two_ranks(name, *arguments, **options):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    launch = ["-m", "torch.distributed.run", "--nproc-per-node", 2, "--master-addr", "127.0.0.1"]
    return run(
        *launch, "--master-port", port, ROOT / "examples" / f"{name}.py", *arguments, **options
    )


def figure(after, output):
    return float(re.search(after + r" ([\d.e+-]*\d)", output)[1])


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Runs a script in this process, which saves importing torch, and returns what it printed."""

    def start(path, *arguments, fails=False):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [path, *map(str, arguments)])
        monkeypatch.setattr(sys, "path", [str((ROOT / path).parent), *sys.path])
        with pytest.raises(SystemExit, match="2") if fails else nullcontext():
            runpy.run_path(str(ROOT / path), run_name="__main__")
        printed = capsys.readouterr()
        return printed.err if fails else printed.out

    return start


@pytest.mark.slow
def test_mnist_reaches_the_target_loss_in_600_calls(script, tmp_path):
    output = script("examples/mnist.py", "--calls", 560, "--alone")
    assert figure("after", output) <= 600
    assert figure("loss", output) <= 0.34
    assert figure("test accuracy", output) > 87
    assert (tmp_path / "out" / "mnist.png").exists()


def test_the_demo_gives_torchs_lbfgs_as_many_calls(script):
    ours, theirs = script("examples/mnist.py", "--calls", 1).split("torch.optim.LBFGS")
    assert figure("after", theirs) == pytest.approx(figure("after", ours), abs=1)
    assert "RUNNING" not in ours


def test_noisy_fit(script, tmp_path):
    plain, validated = script("examples/noisy_fit.py", "--calls", 400).split("validate, ")
    assert figure("true error", validated) < figure("true error", plain) / 1.5
    assert (tmp_path / "out" / "noisy_fit.png").exists()


def test_deblur(script):
    output = script("examples/deblur.py", "--calls", 150)
    assert figure("Newton: loss", output) == pytest.approx(figure("B: loss", output), rel=1e-3)


def test_mnist_names_what_is_wrong(script, tmp_path):
    (tmp_path / "train-images-idx3-ubyte").write_text("not digits")
    message = script("examples/mnist.py", "--data", tmp_path, fails=True)
    assert "train-images-idx3-ubyte is damaged" in message
    assert "--device abacus" in script("examples/mnist.py", "--device", "abacus", fails=True)


@pytest.mark.slow
def test_pinn(script):
    output = script("examples/pinn.py", "--calls", 200)
    assert figure("GuardedQuasiNewton: loss", output) < figure("LBFGS: loss", output)


@pytest.mark.slow
@pytest.mark.timeout(1500)
@pytest.mark.parametrize("name", ["mnist", "pinn"])
def test_an_example_compiles(name, script):
    plain, compiled = (
        script(f"examples/{name}.py", "--calls", 10, *own) for own in ([], ["--compile"])
    )
    ours = r"Guarded\w+: loss"
    assert figure(ours, compiled) == pytest.approx(figure(ours, plain), rel=0.02)


def test_spectrum(script, tmp_path):
    output = script("examples/spectrum.py")
    value, error = map(float, re.search(r"centre\[1\] +(\S+) +(\S+)", output).groups())
    assert output.startswith("CONVERGED")
    assert abs(value - 673) < 3 * error < 2
    assert (tmp_path / "out" / "spectrum.png").exists()


@pytest.mark.slow
def test_pinn_residuals(script, tmp_path):
    output = script("examples/pinn_residuals.py", "--seconds", 1)
    assert 0 < figure("GuardedGaussNewton: true error", output) < 2
    assert (tmp_path / "out" / "pinn_residuals.png").exists()


@pytest.mark.slow
def test_allen_cahn(script, tmp_path):
    output = script("examples/allen_cahn.py", "--seconds", 1, "--points", 100)
    assert 0 < figure("GuardedGaussNewton: true error", output) < 2
    assert (tmp_path / "out" / "allen_cahn.png").exists()


def test_decay_map(script, tmp_path):
    output = script("examples/decay_map.py", "--size", 24)
    assert "STALLED: The loss or its gradient is not finite" in output
    assert 60 < figure("within one standard error:", output) < 76
    assert (tmp_path / "out" / "decay_map.png").exists()


@pytest.mark.slow
def test_ranks_split_the_rows_of_a_batch(tmp_path):
    alone = example("decay_map", "--size", 24, folder=tmp_path)
    output = on_two_ranks("decay_map", "--size", 24, folder=tmp_path)
    assert output.count("288 rows") == 2
    assert figure("standard error:", output) == figure("standard error:", alone)


@pytest.mark.slow
def test_pose_graph(script, tmp_path):
    output = script("examples/pose_graph.py", "--poses", 600)
    assert output.count("CONVERGED") == 2
    assert figure("fit: .* truth", output) < figure("odometry: .* truth", output) / 2
    assert (tmp_path / "out" / "pose_graph.png").exists()


def test_obstacle(script, tmp_path):
    output = script("examples/obstacle.py", "--intervals", 20)
    assert output.startswith("CONVERGED") and figure("violation", output) < 1e-12
    assert figure("would cost", output) == pytest.approx(3.7, rel=0.05)
    assert (tmp_path / "out" / "obstacle.png").exists()


@pytest.mark.slow
def test_learned_denoiser(script, tmp_path):
    output = script("examples/learned_denoiser.py", "--size", 18, "--calls", 12)
    assert figure("learned weights:", output) < 0.8 * figure("first weights:", output)
    assert (tmp_path / "out" / "learned_denoiser.png").exists()


def test_bundle_adjustment(script, tmp_path):
    output = script("examples/bundle_adjustment.py", "--points", 500)
    assert output.startswith("CONVERGED") and "by sparse passes" in output
    assert figure("fitted", output) == pytest.approx(0.5, rel=0.05)
    assert (tmp_path / "out" / "bundle_adjustment.png").exists()


def test_phase_retrieval(script):
    assert figure("up to phase:", script("examples/phase_retrieval.py")) < 1e-10


@pytest.mark.slow
def test_regression_resumes_after_an_interruption(tmp_path):
    arguments = ("regression", "--instances", 1, "--workers", 1)
    table = example(*arguments, folder=tmp_path)
    log = tmp_path / "out" / "regression.jsonl"
    whole = log.read_text()
    log.write_text(whole[:-30])
    assert example(*arguments, folder=tmp_path) == table
    assert log.read_text() == whole


@pytest.mark.slow
def test_mnist_comparison(tmp_path):
    output = example("mnist_comparison", "--quick", "--calls", 8, "--workers", 1, folder=tmp_path)
    assert all(name in output for name in ("C-Alg. 3", "torch L-BFGS"))


@pytest.mark.slow
def test_mnist_distributed(tmp_path):
    output = on_two_ranks("mnist_distributed", "--calls", 20, folder=tmp_path)
    assert output.count("BUDGET") == 1
    assert figure("loss", output) < 1.5


@pytest.mark.skipif(torch.cuda.is_available(), reason="there is a CUDA device")
def test_the_device_benchmark_says_when_there_is_no_cuda(script):
    assert "no CUDA device" in script("benchmarks/cuda.py", fails=True)
