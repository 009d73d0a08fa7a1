"""A field whose location and log scale are linear in the hyperparameters."""

from typing import NamedTuple

import torch
from torch import Tensor


class FieldMap(NamedTuple):
    """x = loc + d·shift + exp(log_scale + d·stretch) · noise, where d = θ − loc[hyper].

    Each has a column for every coordinate. Those of θ have a shift of one, and their noise is nil.
    """

    hyper: Tensor
    field: Tensor
    loc: Tensor
    log_scale: Tensor
    shift: Tensor
    stretch: Tensor

    def given(self, offsets: Tensor) -> tuple[Tensor, Tensor]:
        """The location and the scale (n, p), at these d (n, k)."""
        scale = torch.addmm(self.log_scale, offsets, self.stretch).exp_()
        return torch.addmm(self.loc, offsets, self.shift), scale

    def offsets(self, points: Tensor) -> Tensor:
        return points[:, self.hyper] - self.loc[self.hyper]

    def noise(self, points: Tensor) -> Tensor:
        loc, scale = self.given(self.offsets(points))
        return ((points - loc) / scale).index_fill_(1, self.hyper, 0.0)

    def complete(self, hyper: Tensor, noise: Tensor) -> Tensor:
        """From θ (n, k) and the field's own noise (n, p − k)."""
        loc, scale = self.given(hyper.to(self.loc) - self.loc[self.hyper])
        white = torch.zeros_like(loc).index_copy_(1, self.field, noise.to(loc))
        return loc.addcmul_(scale, white).to(hyper)
