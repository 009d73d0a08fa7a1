"""Ctrl-C and other threads leave the process as it was."""

import random
import signal
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.poutine import runtime

import pyro_vgc
from pyro_vgc import interrupts


def model(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    scale = pyro.sample("scale", dist.LogNormal(0.0, 0.3))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, scale), obs=y)


def fit(y):
    return pyro_vgc.fit(model, y, progress=False)


def process_state():
    return (
        torch.ones(()).dtype,
        torch._C._len_torch_function_stack(),
        torch._C._len_torch_dispatch_stack(),
        torch.is_grad_enabled(),
        torch.get_num_threads(),
        torch.get_rng_state().tolist(),
        torch.broadcast_shapes,
        dist.util.is_validation_enabled(),
        list(runtime._PYRO_STACK),
        list(warnings.filters),
        signal.getsignal(signal.SIGINT),
    )


def interrupted_at(moment, y):
    """Ctrl-C comes at this call or return of a function. It gives how many there were."""
    count = 0

    def watch(*_):
        nonlocal count
        if (count := count + 1) == moment:
            signal.raise_signal(signal.SIGINT)

    with suppress(KeyboardInterrupt):
        try:
            sys.setprofile(watch)
            fit(y)
        finally:
            sys.setprofile(None)
    return count


@pytest.mark.filterwarnings("ignore::pyro_vgc.UnreliableFitWarning")
def test_ctrl_c_at_any_moment_leaves_the_process_as_it_was():
    y = torch.linspace(0, 1, 5)
    fit(y)
    before, total = process_state(), interrupted_at(0, y)
    counts = []
    for moment in random.Random(0).sample(range(1, total), 25):
        counts.append(interrupted_at(moment, y))
        assert process_state() == before, moment
    assert min(counts) < total / 2


def test_a_second_ctrl_c_breaks_into_a_model_that_hangs(monkeypatch):
    monkeypatch.setattr(interrupts, "_PATIENCE", 0.01)
    reached = []

    def hanging():
        for _ in range(2):
            signal.raise_signal(signal.SIGINT)
            reached.append(True)
            time.sleep(0.02)

    with pytest.raises(KeyboardInterrupt):
        pyro_vgc.fit(hanging, progress=False)
    assert len(reached) == 1


def test_threads_get_what_they_would_alone():
    data = [torch.linspace(0, end, 5) for end in (1, 2, 3)]
    alone, before = [fit(y).get_samples()["mean"] for y in data], process_state()
    with ThreadPoolExecutor(3) as pool:
        together = list(pool.map(lambda y: fit(y).get_samples()["mean"], data))
    torch.testing.assert_close(together, alone)
    assert process_state() == before
