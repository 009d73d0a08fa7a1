"""A target's values and gradients by its compiled tape."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..target import Target
from .statements import Unsupported
from .tape import NativeTape


class NativeTarget(NamedTuple):
    target: Target
    tape: NativeTape

    @classmethod
    def of(cls, target: Target, points: Tensor, most_work: float = torch.inf) -> "NativeTarget":
        """As `NativeTape.checked`."""
        target.record(points[0])
        both = target.tape and not target.needs_differences and target.tape.with_gradients()
        if not both:
            raise Unsupported("the model's operations cannot be recorded")
        return cls(target, NativeTape.checked(both, points, target.budget, most_work))

    def value_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As the target's own."""
        self.target.budget.spend(len(points) * self.tape.work)
        values, gradients = self.tape(points)
        values = torch.where(gradients.sum(1).isfinite() | values.isinf(), values, torch.nan)
        return values, gradients.index_fill_(0, (~values.isfinite()).nonzero()[:, 0], 0.0)
