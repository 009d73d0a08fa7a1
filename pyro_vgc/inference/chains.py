"""The states of many MCMC chains, and how well they have mixed."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from pyro.ops.stats import effective_sample_size, split_gelman_rubin
from torch import Tensor

MAX_R_HAT = 1.05
MIN_ESS = 1000
MAX_DIVERGENT_SHARE = 0.002


class Transition(NamedTuple):
    """One iteration of all chains; every field has one row per chain."""

    point: Tensor
    log_p: Tensor
    acceptance: Tensor
    diverging: Tensor
    step_size: Tensor
    steps: Tensor


@dataclass
class Chains:
    """Fields of shape (chains, iterations, ...)."""

    history: Transition
    divergences: int
    transitions: int

    @cached_property
    def _mixing(self) -> tuple[Tensor, Tensor]:
        """Rank-normalised split R̂ and ESS, each the worse of location and spread."""
        r_hats, sizes = [], []
        for piece in self.history.point.split(64, -1):
            flat = piece.flatten(0, 1)
            levels = torch.arange(0.5, len(flat)).to(flat) / len(flat)
            ranked = torch.special.ndtri(levels)[:, None].expand_as(flat)
            scores = torch.empty_like(flat).scatter_(0, flat.argsort(dim=0, stable=True), ranked)
            both = torch.stack([scores, scores.abs()], -1).view(*piece.shape, 2)
            r_hats.append(split_gelman_rubin(both).amax(-1))
            sizes.append(effective_sample_size(both).abs().amin(-1).clamp(max=len(flat)))
        return torch.cat(r_hats).nan_to_num(torch.inf), torch.cat(sizes).nan_to_num(0.0)

    @property
    def r_hat(self) -> Tensor:
        return self._mixing[0]

    @property
    def ess(self) -> Tensor:
        return self._mixing[1]

    @property
    def diverges(self) -> bool:
        return self.divergences > MAX_DIVERGENT_SHARE * self.transitions

    def thinned(self, count: int) -> Transition:
        """Evenly spaced iterations, enough for `count` draws in all."""
        chains, length = self.history.log_p.shape
        kept = torch.linspace(length - 1, 0, math.ceil(count / chains)).round().long().flip(0)
        return Transition(*(field[:count, kept] for field in self.history))
