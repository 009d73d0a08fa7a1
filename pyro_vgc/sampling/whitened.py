"""A posterior over hyperparameters and a whitened field: a non-centred form, found by a fit.

There the field is nearly standard normal, whatever funnels the model has.
"""

import torch
from torch import Tensor

from ..density.target import Target
from ..family.maps import Conditional


class WhitenedTarget(Target):
    """The whole model's log density, of the hyperparameters followed by the field's white noise."""

    def __init__(self, target: Target, fit: Conditional, hyper_size: int) -> None:
        super().__init__(self._at, target.elements, target.operations)
        self.budget = target.budget
        self.inner, self.fit, self.hyper_size = target, fit, hyper_size

    def points(self, states: Tensor) -> tuple[Tensor, Tensor]:
        return self.fit.complete(states[:, : self.hyper_size], states[:, self.hyper_size :])

    def _at(self, states: Tensor) -> Tensor:
        points, log_det = self.points(states)
        log_det = torch.where(self.fit.resolves(states[:, : self.hyper_size]), log_det, torch.nan)
        return self.inner.linearised(points) + log_det
