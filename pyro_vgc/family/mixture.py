"""q = Σ w_k q_k: members of the family, each with its share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor, nn

from . import normal
from .distribution import UNGUARDED, Draw, GaussianCopulaDistribution, Guard
from .empirical import DrawnCopula
from .maps import NoiseMap
from .margins import WindowMap
from .modules import Family, Part
from .warp import MarginMap, Warp, invert

# Beyond this normal score in any margin, a component adds nothing to one that is nearer.
_REACH = 10.0
_FEW_POINTS = 64
# The draws that correlations are read from, and the most numbers in them.
_DRAWS, _DRAWN_ELEMENTS = 2**13, 2**24
# Quantiles are bisected on tables of the margins at this many scores, then polished by Newton.
_KNOTS, _BISECTIONS, _POLISHES = 161, 50, 3
# Logits move this much slower than the other parameters, since their gradient is noisier.
_SHARE_GAIN = 0.2


class Blend:
    """A mixture of maps from noise. The first column of noise chooses among them."""

    def __init__(self, components: Sequence[NoiseMap], log_shares: Tensor) -> None:
        self.components, self.log_shares = components, log_shares
        self.noise_size = 1 + components[0].noise_size

    def chosen(self, noise: Tensor) -> Tensor:
        edges = self.log_shares.detach().exp().cumsum(0)[:-1]
        return (normal.cdf(noise[:, :1]) > edges).sum(1)

    def place(self, noise: Tensor) -> Tensor:
        chosen = self.chosen(noise)
        rows = [(chosen == k).nonzero()[:, 0] for k in range(len(self.components))]
        pairs = zip(self.components, rows, strict=True)
        found = [each.transport(noise[own, 1:])[0] for each, own in pairs if len(own)]
        return torch.cat(found)[torch.cat(rows).argsort()]

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return (points := self.place(noise)), self.log_prob(points)

    def log_prob(self, value: Tensor) -> Tensor:
        terms = torch.stack([each.log_prob(value) for each in self.components])
        return (terms + self.log_shares[:, None]).logsumexp(0)


@dataclass
class MixedMap(MarginMap):
    """The quantile function of each margin of a mixture, by root finding. It has no gradient."""

    maps: Sequence[MarginMap]
    log_shares: Tensor

    def read(self, values: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The logarithms of the mass below, the mass above and the density."""
        scores = [invert(each, values) for each in self.maps]
        slopes = [f(e.clamp(-1e3, 1e3)).log_slope for f, e in zip(self.maps, scores, strict=True)]
        own, shares = torch.stack(scores), self.log_shares[:, None, None]
        density = (normal.log_pdf(own) - torch.stack(slopes)).nan_to_num(
            -torch.inf, None, -torch.inf
        )
        terms = torch.special.log_ndtr(own), torch.special.log_ndtr(-own), density
        below, above, density = ((term + shares).logsumexp(0) for term in terms)
        return below, above, density

    @torch.no_grad()
    def __call__(self, scores: Tensor) -> Warp:
        low, high = torch.stack([each(scores).value for each in self.maps]).aminmax(dim=0)
        goal, side = torch.special.log_ndtr(-scores.abs()), torch.where(scores < 0, 1.0, -1.0)
        grid = torch.linspace(-_REACH, _REACH, _KNOTS).to(scores)
        tables = torch.stack(
            [f(grid[:, None].expand(-1, scores.shape[1])).value.T for f in self.maps]
        )
        left, right, tables = low, high, tables.contiguous()
        for _ in range(_BISECTIONS):
            values = (left + right) / 2
            own = side * _interpolated_scores(tables, grid, values)
            tail = (torch.special.log_ndtr(own) + self.log_shares[:, None, None]).logsumexp(0)
            is_high = side * (tail - goal) > 0
            left, right = torch.where(is_high, left, values), torch.where(is_high, values, right)
        limit = (
            tables.diff().median(2).values.amin(0)
        )  # in a gap between modes, a step would be vast
        for _ in range(_POLISHES):
            below, above, density = self.read(values)
            tail = torch.where(scores < 0, below, above)
            step = (side * (tail - goal) * (tail - density).exp()).nan_to_num(0.0)
            values = (values - step.clamp(-limit, limit)).clamp(low, high)
        return Warp(values, normal.log_pdf(scores) - density, torch.zeros_like(values))

    def select(self, columns: Tensor) -> MarginMap:
        return MixedMap([each.select(columns) for each in self.maps], self.log_shares)


def _interpolated_scores(tables: Tensor, grid: Tensor, values: Tensor) -> Tensor:
    """Scores (k, n, p) of values (n, p), from the values (k, p, g) at a grid of scores."""
    values = values.T.expand(len(tables), -1, -1).contiguous()
    cells = (torch.searchsorted(tables, values) - 1).clamp(0, len(grid) - 2)
    left, right = tables.gather(2, cells), tables.gather(2, cells + 1)
    return (
        grid[cells] + (grid[1] - grid[0]) * ((values - left) / (right - left)).nan_to_num(0.5)
    ).mT


def _side_by_side(
    components: Sequence[GaussianCopulaDistribution], points: Tensor
) -> Tensor | None:
    """Log densities (k, n) from one inversion of all margins. Few points cost only their calls."""
    if len(points) > _FEW_POINTS or any(each.field_size for each in components):
        return None
    maps = [each.margins for each in components if isinstance(each.margins, WindowMap)]
    if len(maps) < max(2, len(components)):
        return None
    joined = WindowMap.interleaved(maps)
    scores = invert(joined, points.repeat_interleave(len(maps), 1))
    if not scores.abs().max() < 2 * _REACH:
        return None
    own, slopes = (
        t.unflatten(1, (-1, len(maps))).unbind(2) for t in (scores, joined(scores).log_slope)
    )
    terms = zip(components, own, slopes, strict=True)
    return torch.stack([(c.copula.evaluate(e).log_terms - slope).sum(1) for c, e, slope in terms])


class MixtureDistribution(GaussianCopulaDistribution):
    """A draw's gradient is that of its own component. `choice_log_prob` gives the shares theirs."""

    def __init__(
        self, components: Sequence[GaussianCopulaDistribution], log_shares: Tensor
    ) -> None:
        self.components, self.log_shares = components, log_shares
        self.blend, self.like = Blend(components, log_shares), components[0].like
        self._set_sizes(components[0].size, self.blend.noise_size)

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return (points := self.blend.place(noise)), self.log_prob(points)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        return self.blend.place(self.noise(shape.numel())).reshape(shape + self.event_shape)

    def choice_log_prob(self, noise: Tensor) -> Tensor:
        return self.log_shares[self.blend.chosen(noise)]

    def draw(self, noise: Tensor, guard: Guard = UNGUARDED) -> Draw:
        points = guard(self.blend.place(noise))
        total = path = self.log_prob(points)
        if points.requires_grad:
            (pull,) = torch.autograd.grad(total.sum(), points, retain_graph=True)
            linear = (pull * points).sum(1)
            path = total.detach() + (linear - linear.detach())
        return Draw(points, *((t / self.size)[:, None].expand_as(points) for t in (total, path)))

    def log_prob(self, value: Tensor) -> Tensor:
        value = self._checked(value)
        points = value.reshape(-1, self.size)
        with torch.no_grad():
            wanted = torch.stack([each.reaches(points, _REACH) for each in self.components])
            wanted |= ~wanted.any(0)
        (active,) = wanted.any(1).nonzero().T
        components = [self.components[k] for k in active.tolist()]
        terms = _side_by_side(components, points) if wanted[active].all() else None
        if terms is None:
            lowest = points.new_full((len(points),), -torch.inf)
            pairs = zip(components, wanted[active], strict=True)
            terms = torch.stack([lowest.masked_scatter(r, c.log_prob(points[r])) for c, r in pairs])
        return (terms + self.log_shares[active, None]).logsumexp(0).reshape(value.shape[:-1])

    @cached_property
    def margins(self) -> MixedMap:  # type: ignore[override]
        return MixedMap([each.margins for each in self.components], self.log_shares)

    def marginal_log_prob(self, value: Tensor) -> Tensor:
        return self._by_rows(lambda y: self.margins.read(y)[2], value)

    def marginal_cdf(self, value: Tensor) -> Tensor:
        return self._by_rows(lambda y: self.margins.read(y)[0].exp(), value)

    def margins_of(self, columns: Tensor) -> "MixtureDistribution":
        return MixtureDistribution(
            [c.margins_of(columns) for c in self.components], self.log_shares
        )

    def _moments(self) -> tuple[Tensor, Tensor]:
        own = zip(*(each._moments() for each in self.components), strict=True)
        (means, variances), shares = map(torch.stack, own), self.log_shares.exp()
        return (mean := shares @ means), shares @ (variances + (means - mean).square())

    def centre(self) -> Tensor:
        return self.components[int(self.log_shares.argmax())].centre()

    def widened(self) -> NoiseMap:
        return Blend([each.widened() for each in self.components], self.log_shares)

    @cached_property
    def copula(self) -> Any:  # type: ignore[override]
        count = max(512, min(_DRAWS, _DRAWN_ELEMENTS // self.size))
        noise = torch.randn(
            count, self.noise_size, generator=torch.Generator("cpu").manual_seed(0), device="cpu"
        )
        with torch.no_grad():
            return DrawnCopula(self.blend.place(noise.to(self.like)), self.like)


class MixtureFamily(Family):
    """Families of one kind, and the logits of their shares."""

    def __init__(self, components: Sequence[Family]) -> None:
        super().__init__(components)
        self.logits = nn.Parameter(components[0].like.new_zeros(len(components)))

    @property
    def components(self) -> list[Family]:
        return cast(list[Family], list(self))

    @property
    def parts(self) -> list[Part]:
        return [part for component in self.components for part in component.parts]

    def share_out(self, log_masses: Tensor) -> None:
        least = math.log(torch.finfo(torch.float32).eps)
        self.logits.data.copy_(log_masses.log_softmax(0).clamp(min=least) / _SHARE_GAIN)

    def forward(self) -> MixtureDistribution:
        log_shares = (_SHARE_GAIN * self.logits).log_softmax(0)
        return MixtureDistribution([each.forward() for each in self.components], log_shares)

    def preconditioner(self) -> dict[Tensor, Callable[[Tensor], Tensor]]:
        return super().preconditioner() | {self.logits: lambda gradient: gradient / _SHARE_GAIN**2}
