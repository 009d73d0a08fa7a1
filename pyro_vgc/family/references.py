"""Reference distributions Ψ, seen on the unconstrained line y = T⁻¹(x)."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from . import normal


class Quantile(NamedTuple):
    """A point y, the reference's log density there, and that log density's derivative."""

    value: Tensor
    log_pdf: Tensor
    score: Tensor


class Reference(ABC):
    @abstractmethod
    def quantile(self, log_tail: Tensor, is_lower: Tensor) -> Quantile:
        """The point that leaves mass exp(log_tail) ≤ ½ below it (`is_lower`) or above it."""


@dataclass(frozen=True)
class NormalReference(Reference):
    def quantile(self, log_tail: Tensor, is_lower: Tensor) -> Quantile:
        below = normal.quantile_of_log(log_tail)
        y = torch.where(is_lower, below, -below)
        return Quantile(y, normal.log_pdf(y), -y)

    def __str__(self) -> str:
        return "Normal(0, 1)"


@dataclass(frozen=True)
class ExponentialReference(Reference):
    """Exp(1), with y = log x."""

    def quantile(self, log_tail: Tensor, is_lower: Tensor) -> Quantile:
        # x/p has reached its limit of 1 long before the clamp, so the clamp loses nothing.
        p = log_tail.clamp(min=-60.0).exp()
        below = log_tail + (torch.log1p(-p) / -p).log()
        y = torch.where(is_lower, below, (-log_tail).log())
        x = y.exp()
        return Quantile(y, y - x, 1 - x)

    def __str__(self) -> str:
        return "Exp(1)"


@dataclass(frozen=True)
class BetaReference(Reference):
    """Beta(2, 2), with y = logit x."""

    def quantile(self, log_tail: Tensor, is_lower: Tensor) -> Quantile:
        # x/√p has reached its limit of 1/√3 long before the clamp.
        root = (0.5 * log_tail).clamp(min=-60.0).exp()
        angle = (2 / 3) * root.asin()
        x = (angle / 2).sin().square() + math.sqrt(0.75) * angle.sin()
        log_x, log_rest = 0.5 * log_tail + (x / root).log(), torch.log1p(-x)
        sign = 2 * is_lower.to(x.dtype) - 1
        log_pdf = math.log(6) + 2 * (log_x + log_rest)
        return Quantile(sign * (log_x - log_rest), log_pdf, sign * (2 - 4 * x))

    def __str__(self) -> str:
        return "Beta(2, 2)"


@dataclass(frozen=True)
class Mirrored(Reference):
    """The reference of −y, so that sites with an upper bound still rise with z."""

    base: Reference

    def quantile(self, log_tail: Tensor, is_lower: Tensor) -> Quantile:
        y, log_pdf, score = self.base.quantile(log_tail, ~is_lower)
        return Quantile(-y, log_pdf, -score)

    def __str__(self) -> str:
        return str(self.base)


@dataclass(frozen=True)
class Rescaled(Reference):
    """The reference of loc + scale·y."""

    base: Reference
    loc: float
    scale: float
    name: str

    def quantile(self, log_tail: Tensor, is_lower: Tensor) -> Quantile:
        y, log_pdf, score = self.base.quantile(log_tail, is_lower)
        return Quantile(
            self.loc + self.scale * y, log_pdf - math.log(self.scale), score / self.scale
        )

    def __str__(self) -> str:
        return self.name
