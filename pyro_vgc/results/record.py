"""All that a fit leaves, and the view of it that everything which reports takes."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..arguments import check_count, warn_caller
from ..guide.approximation import Approximation
from ..guide.fitted import Fitted
from ..interrupts import guarded
from ..model.isolation import plain_shapes
from ..model.log_joint import log_joint_at
from ..model.parameters import ModelParameters
from ..model.program import Program
from ..model.shortcuts import PLAIN
from ..modes.symmetries import Relabeller
from ..randomness import even_sample, seeded
from ..sampling.draws import Draws
from .diagnostics import Diagnostics
from .labels import Labels

# Enough for every margin to be within 0.05 standard deviations.
DEFAULT_DRAWS = 4000


@dataclass(frozen=True)
class Answer:
    """A fitted family with its model and, from `fit`, the draws that stand for the posterior."""

    fitted: Fitted
    count: int = DEFAULT_DRAWS
    draws: Draws | None = None
    diagnostics: Diagnostics | None = None
    labels: Labels = field(default_factory=Labels)

    @property
    def correction(self) -> str | None:
        return None if self.diagnostics is None else self.diagnostics.correction

    def batches(self, count: int, draws: Draws | None) -> Iterator[tuple[Tensor, Tensor | None]]:
        """The points of `draws`, or else `count` new ones with their log q, a chunk at a time."""
        fitted, chunk = self.fitted, self.fitted.chunk
        if draws is not None:
            for start in range(0, len(draws.points), chunk):
                yield draws.whole(fitted.distribution, slice(start, start + chunk)), None
            return
        for start in range(0, count, chunk):
            yield even_sample(fitted.distribution, min(chunk, count - start), fitted.centre)

    def values(
        self, count: int, draws: Draws | None, deterministic: bool, discrete: bool = False
    ) -> dict[str, Tensor]:
        """Those of `batches`, by site and on the model's own scale."""
        batches = (points for points, _ in self.batches(count, draws))
        count = len(draws.points) if draws else count
        return self.fitted.values(batches, count, deterministic, discrete)


@dataclass(frozen=True)
class Record:
    """`draws` is None for variational draws too large to keep, which `seed` makes again."""

    approximation: Approximation
    parameters: ModelParameters
    diagnostics: Diagnostics
    elbo_trace: tuple[float, ...]
    draws: Draws | None
    num_samples: int
    seed: int
    labels: Labels = field(default_factory=Labels)
    # The model's log density at the fit's centre, as it was then. Files have a probe instead.
    height: float | None = None

    def anchored(self) -> "Record":
        """From now on it warns if the model has changed, as when a global that it reads has."""
        if self.diagnostics.unchecked:  # it may not be one density, or have too many rows
            return self
        with self._isolated():
            return replace(self, height=self._height())

    def _height(self) -> float:
        own = self.approximation
        program = Program(own.model, *(own.call or ((), {})), "all", dropped=PLAIN)
        return float(log_joint_at(own.layout, program, own.family.forward().centre()[None] + 0.01))

    def of_mode(self, index: int | None) -> "Record":
        """With the draws of one mode alone, and those of its relabellings mapped on to it."""
        if index is None:
            return self
        modes, draws = self.diagnostics.modes, self.draws
        if not modes:
            raise ValueError(
                "this result's modes were not counted, so none can be picked. Drop mode."
            )
        check_count("mode", index, least=0, most=len(modes) - 1)
        if draws is None or "mode" not in draws.statistics:
            return self
        labels = draws.statistics["mode"]
        orbits = labels.new_tensor(
            [k if m.relabels is None else m.relabels for k, m in enumerate(modes)]
        )
        draws = draws.take((orbits[labels] == orbits[index]).nonzero()[:, 0])
        if not len(draws.points):
            raise ValueError(f"mode {index} is too light to have any draws. Raise num_samples.")
        if draws.codes is not None:
            relabel, points = Relabeller(self.approximation.layout), draws.points.clone()
            for label in (labels := draws.statistics["mode"]).unique().tolist():
                code = relabel.then(relabel.inverse(draws.codes[label]), draws.codes[index])
                points[labels == label] = relabel(code[None], points[labels == label])
            draws = Draws(points, 1, {"mode": torch.full_like(labels, index)})
        return replace(self, draws=draws, num_samples=len(draws.points))

    @contextmanager
    def _isolated(self) -> Iterator[None]:
        with (
            guarded(),
            self.parameters.active(),
            seeded(self.seed),
            plain_shapes(),
            torch.no_grad(),
        ):
            yield

    @contextmanager
    def opened(self, *call: Any) -> Iterator[Answer]:
        """Inside, the model sees its learnt parameters, and random numbers follow the seed."""
        with self._isolated():
            own = self.approximation
            then = None if own.model is None else self.height
            if (
                then
                and not any(call)
                and math.isfinite(then)
                and abs(self._height() - then) > 0.01 + 1e-4 * abs(then)
            ):
                own = replace(own, layout=replace(own.layout, is_frozen=True))
                warn_caller(
                    "the model has changed since it was fitted: it reads a global, a closure or a "
                    "module that has other values now. The latent draws are the fit's, and all "
                    "else uses the new values. Pass such values as arguments."
                )
            fitted = own.bound(*call)
            yield Answer(fitted, self.num_samples, self.draws, self.diagnostics, self.labels)
