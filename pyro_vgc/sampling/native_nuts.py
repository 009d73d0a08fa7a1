"""The sampler of `nuts.py` on a compiled density: whole trajectories run in `nuts.c`.

Each chain has a generator of its own, so the number of threads changes no draw.
"""

import ctypes
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from subprocess import SubprocessError
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..density.native.compiler import library_of
from ..density.native.statements import Unsupported
from ..density.native.tape import ENTRY, Slower
from ..density.native.target import NativeTarget
from ..density.target import Target
from . import flows
from .checks import Problem, miscompiled
from .nuts import Nuts, Run
from .settings import NUTS

# How often the clock and Ctrl-C are looked at while chains run.
_SECONDS = 0.05
# In entries for each coordinate: a leapfrog step's own work, and that of a direction of the metric.
_STEP, _DIRECTION = 20, 2
# Directions that are always worth their cost.
_FEW_DIRECTIONS = 24

_POINTERS = """density cells constants tables point value gradient uniform generator stop loc scale
    directions stretch rates shifts room"""
_COUNTS = "size rank flows flow_steps max_depth most_halvings"


class _Chain(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_void_p) for name in _POINTERS.split()),
        *((name, ctypes.c_long) for name in _COUNTS.split()),
        *((name, ctypes.c_double) for name in ("energy_error", "acceptance", "rate", "step_size")),
    )


@cache
def _library() -> ctypes.CDLL:
    library = library_of(files(__package__).joinpath("nuts.c").read_text())
    pointer = ctypes.c_void_p
    library.run.argtypes = [pointer, pointer, ctypes.c_long, pointer, pointer]
    library.run.restype = None
    return library


def _address(function: Any) -> int | None:
    return ctypes.cast(function, ctypes.c_void_p).value


class _Runner:
    """One chain, and the memory that its C structure points to."""

    def __init__(
        self, kernel: "NativeNuts", position: np.ndarray, rate: float, seed: int, stop: np.ndarray
    ) -> None:
        density, metric = kernel.native.tape, kernel.metric
        self.position, self.random = position.copy(), np.random.default_rng(seed)
        library, constants, tables = density.built
        vectors = ctypes.c_long.in_dll(_library(), "vectors_needed").value
        cells, generator = density.workspace(), self.random.bit_generator.ctypes
        self.memory = {
            "cells": cells,
            "stop": stop,
            "constants": constants,
            "tables": tables,
            "rates": np.ascontiguousarray(kernel.flows.rates),
            "shifts": np.ascontiguousarray(kernel.flows.shifts),
            "room": np.empty(vectors * density.size),
            **dict(
                zip(
                    ("point", "value", "gradient"), (cells[s:] for s in density.starts), strict=True
                )
            ),
            **{name: np.ascontiguousarray(each, float) for name, each in metric._asdict().items()},
        }
        self.chain = _Chain(
            **{name: each.ctypes.data for name, each in self.memory.items()},
            density=_address(library.run),
            uniform=_address(generator.next_double),
            generator=generator.state_address,
            size=density.size,
            rank=len(metric.stretch),
            flows=len(kernel.flows.rates),
            flow_steps=flows.STEPS,
            max_depth=kernel.max_depth,
            most_halvings=NUTS.most_halvings,
            energy_error=NUTS.energy_error,
            acceptance=kernel.acceptance,
            rate=rate,
            step_size=kernel.step_size,
        )

    def fill(self, rows: np.ndarray) -> None:
        momenta = self.random.standard_normal((len(rows), len(self.position) + self.chain.flows))
        position, momentum, out = (each.ctypes.data for each in (self.position, momenta, rows))
        _library().run(ctypes.addressof(self.chain), position, len(rows), momentum, out)


@dataclass(frozen=True, kw_only=True)
class NativeNuts(Nuts):
    native: NativeTarget
    threads: int = 1

    most_gradients = NUTS.max_gradients

    def _work(self, directions: int) -> float:
        tape = self.native.tape
        return tape.work + ENTRY * tape.size * (_STEP + _DIRECTION * directions)

    @property
    def work(self) -> float:
        return self._work(len(self.metric.stretch))

    @property
    def most_directions(self) -> int:  # type: ignore[override]
        """So that they cost no more than the rest of a step."""
        return max(_FEW_DIRECTIONS, int(self._work(0) / (self._work(1) - self._work(0))))

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return self.native.value_and_gradient(points)

    def audit(self, points: Tensor) -> Problem | None:
        return miscompiled(self.native, points)

    @np.errstate(all="ignore")
    def run(
        self, points: Tensor, iterations: int, rate: float = 0.0, spared: int = 0
    ) -> tuple[Run, int]:
        """No chain waits for another here, so none is spared. A batch is a gradient of each."""
        starts, size = self.metric.whiten(points.cpu().double().numpy()), points.shape[1]
        seeds, stop = torch.randint(2**62, (len(starts),)).tolist(), np.zeros(1, np.intc)
        rows, budget = np.empty((len(starts), iterations, 2 * size + 6)), self.target.budget
        with ThreadPoolExecutor(self.threads) as pool:
            try:
                running = [
                    pool.submit(_Runner(self, start, rate, seed, stop).fill, own)
                    for start, seed, own in zip(starts, seeds, rows, strict=True)
                ]
                while wait(running, _SECONDS).not_done:
                    budget.on_spend()
            finally:
                stop[0] = 1
        for each in running:
            each.result()
        # What trajectories cost is known only afterwards.
        budget.spend(self.work * rows[..., -1].sum())
        white, slopes = rows[..., :size], rows[..., size : 2 * size]
        chain = np.arange(len(rows))[:, None].repeat(iterations, 1)
        facts = *np.moveaxis(rows[..., 2 * size :], -1, 0), chain
        run = Run(self.metric.colour(white), self.metric.own_gradient(slopes), *facts)
        return run, round(run.leapfrogs.sum() / len(rows))


def best_nuts(target: Target, points: Tensor, batch: int, threads: int = 1) -> Nuts:
    """Compiled, if that can be had, costs less, and is right at `points` (n, p).

    On the tape, up to `batch` chains run together.
    """
    taped = Nuts(target, min(batch, NUTS.most_chains))
    try:
        native = NativeTarget.of(target, points, taped.work)
        _library()
    except Slower:
        return replace(taped, chains=max(taped.chains, NUTS.matrix_chains))
    except (Unsupported, SubprocessError) as reason:
        return replace(taped, why_taped=str(reason))
    return NativeNuts(target, NUTS.native_chains, native=native, threads=threads)
