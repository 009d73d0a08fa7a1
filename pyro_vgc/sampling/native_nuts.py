"""The sampler of `nuts.py` on a compiled density: whole trajectories run in `nuts.c`.

Each chain has a generator of its own, so the number of threads changes no draw.
"""

import ctypes
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..density.native.compiler import has_compiler, library_of
from ..density.native.tape import ENTRY, NativeTape
from ..density.native.statements import Unsupported
from ..density.target import Target
from . import flows
from .checks import Problem
from .nuts import Nuts, Run
from .settings import NUTS

# The most work of one chain between looks at the budget, which also let Ctrl-C and the clock in.
_PIECE = 2e8
# In entries for each coordinate: a leapfrog step's own work, and that of a direction of the metric.
_STEP, _DIRECTION = 20, 2
# Directions that are always worth their cost.
_FEW_DIRECTIONS = 24
# Points at which the compiled density is compared with the tape, and by how much they may differ.
_AUDITED, _TOLERANCE = 8, 1e-5

_POINTERS = """density cells constants tables point value gradient uniform generator loc scale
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

    def __init__(self, kernel: "NativeNuts", position: np.ndarray, rate: float, seed: int) -> None:
        density, metric = kernel.density, kernel.metric
        self.position, self.random = position.copy(), np.random.default_rng(seed)
        library, constants, tables = density.built
        vectors = ctypes.c_long.in_dll(_library(), "vectors_needed").value
        cells, generator = density.workspace(), self.random.bit_generator.ctypes
        self.memory = {
            "cells": cells,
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
    density: NativeTape
    threads: int = 1

    most_gradients = NUTS.max_gradients

    def _work(self, directions: int) -> float:
        return self.density.work + ENTRY * self.density.size * (_STEP + _DIRECTION * directions)

    @property
    def work(self) -> float:
        return self._work(len(self.metric.stretch))

    @property
    def most_directions(self) -> int:  # type: ignore[override]
        """So that they cost no more than the rest of a step."""
        return max(_FEW_DIRECTIONS, int(self._work(0) / (self._work(1) - self._work(0))))

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        self.target.budget.spend(len(points) * self.density.work)
        values, gradients = self.density(points)
        values = torch.where(gradients.sum(1).isfinite() | values.isinf(), values, torch.nan)
        return values, gradients.index_fill_(0, (~values.isfinite()).nonzero()[:, 0], 0.0)

    def audit(self, points: Tensor) -> Problem | None:
        exact = self.target.in_float64(points[0]) or self.target
        tolerance = (
            _TOLERANCE if exact is not self.target or points.itemsize == 8 else _TOLERANCE**0.5
        )
        wide = points.double() if exact is not self.target else points
        for own, known in zip(
            self.value_and_gradient(wide), exact.value_and_gradient(wide), strict=True
        ):
            own, known = (
                each.reshape(len(points), -1).nan_to_num(0.0, 0.0, 0.0) for each in (own, known)
            )
            if ((own - known).norm(dim=1) > tolerance * (1 + known.norm(dim=1))).any():
                what = "the compiled density differs from the model's at some of the draws"
                return Problem(what, [], "Set the environment's CC to false, and please report it")
        return None

    @np.errstate(all="ignore")
    def run(
        self, points: Tensor, iterations: int, rate: float = 0.0, spared: int = 0
    ) -> tuple[Run, int]:
        """No chain waits for another here, so none is spared. A batch is a gradient of each."""
        starts, size = self.metric.whiten(points.cpu().double().numpy()), points.shape[1]
        seeds = torch.randint(2**62, (len(starts),)).tolist()
        runners = [
            _Runner(self, start, rate, seed) for start, seed in zip(starts, seeds, strict=True)
        ]
        rows = np.empty((len(starts), iterations, 2 * size + 6))
        length = max(1, int(_PIECE / self.work / 2**self.max_depth))
        with ThreadPoolExecutor(self.threads) as pool:
            for first in range(0, iterations, length):
                piece = rows[:, first : first + length]
                [*(pool.map if self.threads > 1 else map)(_Runner.fill, runners, piece)]
                self.target.budget.spend(self.work * piece[..., -1].sum())
        white, slopes = rows[..., :size], rows[..., size : 2 * size]
        facts = np.moveaxis(rows[..., 2 * size :], -1, 0)
        chain = np.arange(len(rows))[:, None].repeat(iterations, 1)
        run = Run(self.metric.colour(white), self.metric.own_gradient(slopes), *(*facts, chain))
        return run, round(facts[-1].sum() / len(rows))


def best_nuts(target: Target, points: Tensor, batch: int, threads: int = 1) -> Nuts:
    """Compiled, if that can be had, costs less, and is right at `points` (n, p).

    On the tape, up to `batch` chains run together.
    """
    target.record(points[0])
    taped = Nuts(target, min(batch, NUTS.most_chains))
    is_plain = target.tape and not target.needs_differences and points.device.type == "cpu"
    if not (target.tape and is_plain and has_compiler() and (tape := target.tape.with_gradients())):
        return taped
    with suppress(Unsupported), ThreadPoolExecutor(1) as pool:
        sampler = pool.submit(_library)
        density = NativeTape(tape)
        native = NativeNuts(target, NUTS.native_chains, density=density, threads=threads)
        if native.work > taped.work:  # by products of large matrices, which a batch shares
            return replace(taped, chains=NUTS.most_chains)
        target.budget.spend(density.first_work)
        if not native.audit(points[:_AUDITED]) and sampler.result():
            return native
    return taped
