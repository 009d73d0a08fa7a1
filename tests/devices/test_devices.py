"""A simulated device lasts as long as its process, so `on_device.py` gets one of its own."""

import subprocess
import sys
from pathlib import Path

import pytest
from torch.utils import backend_registration


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot register a device from Python",
)
# Each operation passes through Python, so the slowest cases run under one placement only.
@pytest.mark.parametrize(
    "chosen", ["by_default and not minibatches", "by_tensors and not (plain or seed or structure)"]
)
def test_on_a_simulated_device(chosen):
    cases = str(Path(__file__).with_name("on_device.py"))
    options = ["-q", "-p", "no:cacheprovider", "-k", chosen]
    run = subprocess.run([sys.executable, "-m", "pytest", cases, *options], capture_output=True)
    assert run.returncode == 0, (run.stdout + run.stderr).decode()
