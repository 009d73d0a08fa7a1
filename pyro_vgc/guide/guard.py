"""Keeping a non-finite gradient from reaching the parameters."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..arguments import warn_caller
from ..family.distribution import Guard

_PATIENCE = 25
_REMEDY = "Look for NaN in the data and for overflow in the model, or lower the learning rate."


def _listed(sites: list[str]) -> str:
    return ", ".join(map(repr, sites[:5]))


def check_finite(draws: Tensor, sites_at: Callable[[Tensor], list[str]]) -> None:
    """Of a guide's draws (n, p)."""
    if not math.isfinite(draws.sum()) and (is_bad := ~draws.isfinite().all(0)).any():
        raise FloatingPointError(
            f"the guide's parameters for site {_listed(sites_at(is_bad.nonzero()[:, 0]))} have "
            "diverged. Build a new guide, and use a smaller learning rate or ClippedAdam."
        )


class GradientGuard(Guard):
    """Drops the gradient of any draw (n, p) where it is unusable.

    A step never waits for a device other than the CPU. There it only notes the coordinates at
    fault, and `report` tells of them later.
    """

    def __init__(self, sites_at: Callable[[Tensor], list[str]]) -> None:
        self.sites_at = sites_at
        self.failures, self.has_filtered = 0, False
        self.unreported: Tensor | None = None

    def __call__(self, draws: Tensor) -> Tensor:
        if not torch.jit.is_tracing():  # a hook costs less than a node, but a trace would lose it
            self.check(draws.detach())
            if draws.requires_grad:
                draws.register_hook(
                    lambda gradient: None if gradient is None else self.filter(gradient)
                )
            return draws
        if not torch.is_grad_enabled():
            return draws  # TorchScript cannot save a Python function
        guarded: Tensor = _Guard.apply(draws, self)
        return guarded

    def check(self, draws: Tensor) -> None:
        if draws.is_cpu:
            check_finite(draws, self.sites_at)

    def _problem(self, is_bad: Tensor) -> str:
        sites = self.sites_at(is_bad.nonzero()[:, 0])
        return f"the gradient at site {_listed(sites)} is not finite"

    def filter(self, gradient: Tensor) -> Tensor:
        self.has_filtered = True
        # A finite gradient whose square overflows would freeze Adam for good.
        sizes, limit = gradient.abs(), torch.finfo(gradient.dtype).max ** 0.45
        if gradient.is_cpu and (not sizes.numel() or float(sizes.max()) < limit):
            self.failures = 0
            return gradient
        bad = ~(sizes < limit)
        if gradient.is_cpu:
            self._complain(bad)
        else:
            self._note(bad.any(0))
        return gradient.masked_fill(bad.any(-1, keepdim=True), 0.0)

    def _complain(self, bad: Tensor) -> None:
        self.failures = (self.failures + 1) * bool(bad.any(-1).all())
        problem = self._problem(bad.any(0))
        if self.failures >= _PATIENCE:
            self.failures = 0
            raise FloatingPointError(f"{problem}, {_PATIENCE} steps in a row. {_REMEDY}")
        warnings.warn(f"{problem}, so the draw is skipped. {_REMEDY}", RuntimeWarning, stacklevel=2)

    def _note(self, is_bad: Tensor) -> None:
        if (earlier := self.unreported) is not None:  # a subsampled site's batches differ in size
            is_bad = is_bad | (earlier if earlier.shape == is_bad.shape else earlier.any())
        self.unreported = is_bad

    def report(self) -> None:
        is_bad, self.unreported = self.unreported, None
        if is_bad is not None and is_bad.any():
            warn_caller(
                f"{self._problem(is_bad)} at some steps, which were skipped. {_REMEDY}",
                RuntimeWarning,
            )


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, draws: Tensor, guard: GradientGuard) -> Tensor:
        guard.check(draws)
        ctx.guard = guard
        return draws.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.guard.filter(gradient), None
