"""The modules that own the family's parameters, and hand out its distribution."""

from collections.abc import Iterator, Sequence
from typing import Any, cast

import torch
from torch import Tensor, nn

from .copulas import BlockCopula
from .distribution import GaussianCopulaDistribution
from .gaussians import Gaussian, Moments, Preconditioner
from .margins import Margins, take
from .warp import StackedMap


class Part(nn.Module):
    """One Gaussian and the margins of its coordinates.

    `order` lists the coordinates as the blocks of margins take them; None means in turn.
    """

    order: Tensor | None

    def __init__(
        self, gaussian: Gaussian, margins: Sequence[Margins], order: Tensor | None = None
    ) -> None:
        super().__init__()
        self.gaussian = gaussian
        self.margins = nn.ModuleList(margins)
        self.blocks = tuple(margins)
        self.sizes = [block.size for block in margins]
        self.size = sum(self.sizes)
        self.register_buffer("order", order, persistent=False)

    def _by_block(self, *tensors: Tensor) -> Iterator[tuple[Margins, tuple[Tensor, ...]]]:
        pieces = zip(*(take(t, self.order).split(self.sizes) for t in tensors), strict=True)
        return zip(self.blocks, pieces, strict=True)

    def forward(self, columns: Tensor | None = None) -> GaussianCopulaDistribution:
        """The distribution; of `columns` alone for a part with independent coordinates."""
        loc, scale, copula = self.gaussian.forward(columns)
        if len(self.blocks) == 1 and self.order is None:
            margins = self.blocks[0].forward(loc, scale, columns)
        else:
            maps = [block.forward(*pieces) for block, pieces in self._by_block(loc, scale)]
            margins = StackedMap(maps, self.sizes, self.order)
        return GaussianCopulaDistribution(copula, margins, loc.detach())

    def _gaussian_for(self, loc: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [block.gaussian_for(*pieces) for block, pieces in self._by_block(loc, scale)]
        back = None if self.order is None else self.order.argsort()
        locs, scales = zip(*pairs, strict=True)
        return take(torch.cat(locs), back), take(torch.cat(scales), back)

    @torch.no_grad()
    def start(self, moments: Moments) -> None:
        """Come as near to this Gaussian as the family allows, and whiten steps by it."""
        loc, scale = moments.loc, moments.scale
        for block, pieces in self._by_block(loc, scale, moments.conditional_scale / scale):
            block.start(*pieces)
        self.gaussian.start(moments.rescaled(*self._gaussian_for(loc, scale)))

    @torch.no_grad()
    def start_at(self, moments: Moments, scores: Tensor, quantiles: Tensor) -> None:
        """The same correlations, with margins near these quantiles (k, p) at normal scores (k,)."""
        middle = int(scores.abs().argmin())
        spread = (quantiles[middle + 1] - quantiles[middle - 1]) / (2 * scores[middle + 1])
        self.start(moments := moments.rescaled(quantiles[middle], spread))
        loc, scale = self._gaussian_for(moments.loc, spread)
        columns = torch.arange(self.size, device=loc.device)
        for block, (own,) in self._by_block(columns):
            if (found := block.take_shape(scores, quantiles[:, own])) is not None:
                loc[own], scale[own] = found
        self.gaussian.start(moments.rescaled(loc, scale))

    @torch.no_grad()
    def move_to(self, median: Tensor, scale: Tensor | None) -> None:
        """Take these medians and, if given, these independent scales."""
        spread = self.forward().spread() if scale is None else scale
        for block, pieces in self._by_block(median, spread):
            block.move_to(*pieces)
        loc, spread = self._gaussian_for(median, spread)
        self.gaussian.move_to(loc, None if scale is None else spread)


class Family(nn.ModuleList):
    """Independent parts side by side: the shared copula, then each subsampled site."""

    @property
    def parts(self) -> list[Part]:
        return cast(list[Part], list(self))

    @property
    def like(self) -> Tensor:
        """An empty tensor with the family's dtype and device."""
        return self.parts[0].gaussian.origin[:0]

    def forward(self) -> GaussianCopulaDistribution:
        parts = [part.forward() for part in self.parts]
        if len(parts) == 1:
            return parts[0]
        margins = StackedMap([part.margins for part in parts], [p.size for p in self.parts])
        copula = BlockCopula([part.copula for part in parts])
        return GaussianCopulaDistribution(copula, margins, parts[0].like)

    def preconditioner(self) -> Preconditioner:
        """For each parameter, a map that applies its block of the inverse Fisher information."""
        owners: list[Any] = [m for p in self.parts for m in (p.gaussian, *p.blocks)]
        return {k: v for owner in owners for k, v in owner.preconditioner().items()}

    def _columns(self, like: Tensor) -> Iterator[tuple[Part, Tensor]]:
        columns = torch.arange(len(like), device=like.device)
        return zip(self.parts, columns.split([part.size for part in self.parts]), strict=True)

    def start(self, moments: Moments) -> None:
        for part, columns in self._columns(moments.loc):
            part.start(moments if len(self) == 1 else moments.select(columns))

    def move_to(self, median: Tensor, scale: Tensor | None) -> None:
        for part, columns in self._columns(median):
            part.move_to(median[columns], None if scale is None else scale[columns])
