"""A guide's gains: one set for each part of its family."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ..family.mixture import MixtureFamily
from ..family.modules import Family
from ..model.layout import Layout
from ..numerics.gains import PartGains
from .build import sites_by_part


class Gains(nn.ModuleList):
    def __init__(self, layout: Layout, family: Family) -> None:
        # A mixture starts at its modes, and has nowhere far to go.
        groups = [] if isinstance(family, MixtureFamily) else sites_by_part(layout)
        pairs = zip(family.parts, groups, strict=bool(groups))
        super().__init__(PartGains(part, [site.size for site in sites]) for part, sites in pairs)
        self.layout, self.names = layout, [[site.name for site in sites] for sites in groups]

    def reset(self, reach: Tensor | None = None) -> None:
        """`reach` (p,) is how far each mean may be from its place, if far."""
        for own, names in zip(self, self.names, strict=True):
            own.reset(None if reach is None else reach[self.layout.columns(names).to(reach.device)])

    def advance(self, steps_apart: Mapping[str, float]) -> None:
        """`steps_apart` is how seldom each subsampled site's rows are visited."""
        if not torch.jit.is_tracing():
            self.advance_now(steps_apart)
        elif len(self):
            _Advance.apply(self[0].state, self, steps_apart)

    def advance_now(self, steps_apart: Mapping[str, float]) -> None:
        for own, names in zip(self, self.names, strict=True):
            own.advance(steps_apart.get(names[0], 1.0))


class _Advance(torch.autograd.Function):
    """A traced loss runs no Python but that of such a node."""

    @staticmethod
    def forward(ctx: Any, state: Tensor, gains: Gains, steps_apart: Mapping[str, float]) -> Tensor:
        gains.advance_now(steps_apart)
        return state.new_zeros(())
