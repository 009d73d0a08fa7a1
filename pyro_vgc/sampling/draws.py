"""The unconstrained draws of a corrected fit."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..family.maps import Conditional
from .chains import Chains
from .field_map import FieldMap
from .importance import Pool

# Noise of up to this many numbers is copied, so that the draws which were not chosen are freed.
_COPIED_ELEMENTS = 2**26
# Draws of a chain, below which ArviZ's R̂ and ESS mean little.
_SHORTEST = 50


@dataclass(frozen=True)
class Draws:
    """Points (n, p), chain after chain, and statistics (n,) under their names in ArviZ.

    Of a conditional fit, `points` has the hyperparameters; `noise[places[i]]` makes the field.
    With several modes, the statistic "mode" says whose each draw is, and `codes` has each mode's
    relabelling.
    """

    points: Tensor
    chains: int
    statistics: dict[str, Tensor]
    noise: Tensor | None = None
    places: Tensor | None = None
    codes: Tensor | None = None
    # The fields of a `FieldMap`, if that and not the fit makes the field from its noise.
    field_map: tuple[Tensor, ...] | None = None

    @classmethod
    def resampled(cls, pool: Pool, count: int) -> "Draws":
        assert pool.points is not None
        chosen = pool.resample(count)
        draws = cls(pool.points[chosen], 1, {"log_importance_weight": pool.log_weights[chosen]})
        return draws._with_noise(pool.field_noise, chosen)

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
        draws = cls(kept.point.flatten(0, 1), len(kept.point), flat)
        return draws._with_noise(chains.field_noise, kept.place.flatten())

    def _with_noise(self, noise: Tensor, places: Tensor) -> "Draws":
        if not noise.shape[1]:
            return self
        draws = replace(self, noise=noise, places=places)
        return draws.compact() if len(places) * noise.shape[1] <= _COPIED_ELEMENTS else draws

    def compact(self) -> "Draws":
        """With no noise but that of these draws."""
        if self.noise is None or self.places is None:
            return self
        return replace(self, noise=self.noise[self.places], places=None)

    def take(self, rows: Tensor, chains: int = 1) -> "Draws":
        statistics = {name: values[rows] for name, values in self.statistics.items()}
        places = None if self.noise is None else rows if self.places is None else self.places[rows]
        return replace(
            self, points=self.points[rows], chains=chains, statistics=statistics, places=places
        )

    def evenly(self, count: int) -> "Draws":
        """This many, spread over all chains."""
        return self.take(torch.arange(count) * len(self.points) // count)

    def thinned(self, count: int) -> "Draws":
        """Evenly spaced draws, enough for `count` in all, of as many chains as are then long."""
        length = len(self.points) // self.chains
        if math.ceil(count / self.chains) >= length:
            return self
        chains = min(self.chains, max(math.ceil(count / length), count // _SHORTEST))
        wanted = math.ceil(count / chains)
        kept = torch.arange(wanted) * length // wanted + length * torch.arange(chains)[:, None]
        return self.take(kept.flatten(), chains)

    def whole(self, fit: Conditional, rows: slice = slice(None)) -> Tensor:
        """These draws' points, with all their coordinates."""
        if self.noise is None:
            return self.points[rows]
        noise = self.noise[rows if self.places is None else self.places[rows]]
        if self.field_map:
            return FieldMap(*self.field_map).complete(self.points[rows], noise)
        return fit.complete(self.points[rows], noise.to(self.points))[0]
