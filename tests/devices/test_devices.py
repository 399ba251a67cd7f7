import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.devices.simulator import TORCH_VERSION

HERE = Path(__file__).parent
simulable = pytest.mark.skipif(
    not torch.__version__.startswith(TORCH_VERSION), reason="the simulator uses private torch API"
)
with_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


@pytest.mark.slow
@pytest.mark.parametrize(
    "device", [pytest.param("sim", marks=simulable), pytest.param("cuda:0", marks=with_cuda)]
)
def test_the_contract_on_a_device(device):
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", str(HERE / "on_device.py")]
    result = subprocess.run(
        command, env={**os.environ, "DEVICE": device}, capture_output=True, text=True, timeout=200
    )
    assert result.returncode == 0, result.stdout + result.stderr


def output_of(module, *arguments):
    command = [sys.executable, "-m", module, "--deadline", "3000", *arguments]
    result = subprocess.run(command, capture_output=True, text=True, cwd=HERE.parents[1])
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


stand_ins = pytest.mark.parametrize("device", ["cpu", pytest.param("sim", marks=simulable)])


@pytest.mark.slow
@pytest.mark.timeout(3100)
@stand_ins
def test_the_check_of_all_features(device):
    assert output_of("tests.devices.check", "--device", device).count("| ok |") > 30


@pytest.mark.slow
@pytest.mark.timeout(3100)
@stand_ins
def test_the_benchmark(device):
    rows = 8 if device == "cpu" else 7  # Inductor has no code for the simulated device.
    assert output_of("benchmarks.cuda", "--device", device, "--quick").count("| ok |") == rows
