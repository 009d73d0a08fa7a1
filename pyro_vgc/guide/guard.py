"""Keeping a non-finite gradient from reaching the parameters."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_PATIENCE = 25


def _listed(sites: list[str]) -> str:
    return ", ".join(map(repr, sites[:5]))


def diverged(sites: list[str]) -> FloatingPointError:
    return FloatingPointError(
        f"the guide's parameters for site {_listed(sites)} have diverged. Build a new guide, and "
        "use a smaller learning rate or ClippedAdam."
    )


class GradientGuard:
    """An identity on draws (n, p) that drops the gradient of any draw where it is unusable."""

    def __init__(self, sites_at: Callable[[Tensor], list[str]]) -> None:
        self.sites_at = sites_at
        self.failures, self.has_filtered = 0, False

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
        if not math.isfinite(draws.sum()) and not draws.isfinite().all():
            raise diverged(self.sites(~draws.isfinite()))

    def sites(self, bad: Tensor) -> list[str]:
        return self.sites_at(bad.any(0).nonzero()[:, 0])

    def filter(self, gradient: Tensor) -> Tensor:
        self.has_filtered = True
        # A finite gradient whose square overflows would freeze Adam for good.
        limit = torch.finfo(gradient.dtype).max ** 0.45
        if float(torch.linalg.vector_norm(gradient, torch.inf)) < limit:
            self.failures = 0
            return gradient
        bad = ~(gradient.abs() < limit)
        self.failures = self.failures + 1 if bad.any(-1).all() else 0
        problem = f"the gradient at site {_listed(self.sites(bad))} is not finite"
        remedy = (
            "Look for NaN in the data and for overflow in the model, or lower the learning rate."
        )
        if self.failures >= _PATIENCE:
            self.failures = 0
            raise FloatingPointError(f"{problem}, {_PATIENCE} steps in a row. {remedy}")
        warnings.warn(f"{problem}, so the draw is skipped. {remedy}", RuntimeWarning, stacklevel=2)
        return gradient.masked_fill(bad.any(-1, keepdim=True), 0.0)


class _Guard(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, draws: Tensor, guard: GradientGuard) -> Tensor:
        guard.check(draws)
        ctx.guard = guard
        return draws.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.guard.filter(gradient), None
