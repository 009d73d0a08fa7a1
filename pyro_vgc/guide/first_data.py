"""Noticing that training has gone on to other data than those that the start was found on."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..model.log_joint import log_joint_at
from ..model.program import Program
from .approximation import Approximation
from .plain import Plain
from .watch import version_of

# Data that change within this many steps are a loader's batches. Later, they are new data.
_EARLY = 20


class FirstData:
    """`fallback` is the plain start that a searched one was preferred to."""

    def __init__(self, approximation: Approximation, fallback: Plain | None = None) -> None:
        assert approximation.call is not None
        self.approximation, self.fallback = approximation, fallback
        self.has_changed, self.steps = False, 0
        self.known = _leaves(approximation.call)
        self.points: Tensor | None = None
        if fallback is not None or approximation.layout.hyperparameters is not None:
            with torch.no_grad():
                self.points = approximation.family.forward().mirrored_draws()[:2].clone()
            self.heights = self._heights(*approximation.call)

    def notice(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Plain | None:
        """Before each step. Returns the start to go back to, if the first data were one batch."""
        self.steps += 1
        if self.steps > _EARLY:
            self.fallback = None
        if self.has_changed or torch.jit.is_tracing():
            return None
        known, self.known = self.known, _leaves((args, kwargs))
        if len(known) == len(self.known) and all(map(_is_same, known, self.known)):
            return None
        # An argument such as the size of a batch or the number of a step leaves the posterior.
        if self.points is not None and self.points.is_cpu:
            if torch.allclose(self._heights(args, kwargs), self.heights, 1e-6, equal_nan=True):
                return None
        self.has_changed, self.known = True, []
        if self.fallback is None and self.approximation.layout.hyperparameters is not None:
            warnings.warn(
                "the guide's conditional copula was built for other data than those of this step, "
                "and training cannot rebuild it. Build a new guide for these data. For minibatches, "
                "leave copula and hyperparameters at their defaults.",
                stacklevel=2,
            )
        return self.fallback

    def _heights(self, args: Sequence[Any], kwargs: Mapping[str, Any]) -> Tensor:
        assert self.points is not None
        layout = self.approximation.layout
        program = Program(self.approximation.model, args, kwargs, data="all")
        return log_joint_at(layout, replace(program, in_float64=layout.in_float64), self.points)


def _leaves(value: Any) -> list[tuple[Any, int]]:
    """What the arguments hold, each with its version."""
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [leaf for entry in value for leaf in _leaves(entry)]
    return [(value, version_of(value))]


def _is_same(earlier: tuple[Any, int], later: tuple[Any, int]) -> bool:
    (old, version), (new, _) = earlier, later
    if old is new:
        return version == later[1]
    if isinstance(old, Tensor) and isinstance(new, Tensor):
        # On another device a comparison would have to wait for its answer.
        is_comparable = old.is_cpu and new.is_cpu and old.layout == new.layout == torch.strided
        return is_comparable and version_of(old) == version and torch.equal(old, new)
    return isinstance(old, int | float | str) and type(old) is type(new) and old == new
