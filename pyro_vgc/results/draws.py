"""The unconstrained draws of a corrected fit."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..sampling.chains import Chains
from ..sampling.importance import Pool


@dataclass(frozen=True)
class Draws:
    """Points (n, p), chain after chain, and statistics (n,) under their names in ArviZ."""

    points: Tensor
    chains: int
    statistics: dict[str, Tensor]

    @classmethod
    def resampled(cls, pool: Pool, count: int) -> "Draws":
        assert pool.points is not None
        chosen = pool.resample(count)
        return cls(pool.points[chosen], 1, {"log_importance_weight": pool.log_weights[chosen]})

    @classmethod
    def from_chains(cls, chains: Chains, count: int) -> "Draws":
        """Whole chains of equal length, so up to one draw per chain more than `count`."""
        kept = chains.thinned(count)
        statistics = {
            "diverging": kept.diverging,
            "acceptance_rate": kept.acceptance,
            "step_size": kept.step_size,
            "n_steps": kept.steps,
        }
        flat = {name: values.flatten() for name, values in statistics.items()}
        return cls(kept.point.flatten(0, 1), len(kept.point), flat)

    def thinned(self, count: int) -> "Draws":
        """Evenly spaced draws of every chain, enough for `count` in all."""
        length = len(self.points) // self.chains
        wanted = math.ceil(count / self.chains)
        if wanted >= length:
            return self
        kept = torch.arange(wanted) * length // wanted + length * torch.arange(self.chains)[:, None]
        statistics = {name: values[kept.flatten()] for name, values in self.statistics.items()}
        return Draws(self.points[kept.flatten()], self.chains, statistics)
