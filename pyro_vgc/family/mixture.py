"""q = Σ w_k q_k: members of the family, each with its share."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import torch
from torch import Tensor, nn

from . import normal
from .distribution import Draw, GaussianCopulaDistribution
from .empirical import DrawnCopula
from .maps import NoiseMap
from .modules import Family, Part
from .warp import MarginMap, Warp, invert

# A component this many nats below the highest at a point adds nothing to the density there.
_NEGLIGIBLE = 30.0
# The draws that correlations are read from, and the most numbers in them.
_DRAWS, _DRAWN_ELEMENTS = 2**13, 2**24
# Bisection alone would reach the resolution of float64 within this many steps.
_MAX_STEPS = 100
# Logits move this much slower than the other parameters, since their gradient is noisier.
_SHARE_GAIN = 0.25


class Blend:
    """A mixture of maps from noise. The first column of noise chooses among them."""

    def __init__(self, components: Sequence[NoiseMap], log_shares: Tensor) -> None:
        self.components, self.log_shares = components, log_shares
        self.noise_size = 1 + components[0].noise_size

    def chosen(self, noise: Tensor) -> Tensor:
        edges = self.log_shares.detach().exp().cumsum(0)[:-1]
        return (normal.cdf(noise[:, :1]) > edges).sum(1)

    def place(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Points, and their log density under the component that made each."""
        chosen = self.chosen(noise)
        rows = [(chosen == k).nonzero()[:, 0] for k in range(len(self.components))]
        pairs = zip(self.components, rows, strict=True)
        found = [each.transport(noise[own, 1:]) for each, own in pairs if len(own)]
        points, log_own = (
            torch.cat(f)[torch.cat(rows).argsort()] for f in zip(*found, strict=True)
        )
        return points, log_own

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        points, log_own = self.place(noise)
        return points, self._total(points, self.chosen(noise), log_own)

    def log_prob(self, value: Tensor) -> Tensor:
        nobody = value.new_full((len(value),), -1, dtype=torch.int64)
        return self._total(value, nobody, value.new_zeros(len(value)))

    def _total(self, points: Tensor, chosen: Tensor, log_own: Tensor) -> Tensor:
        indices = torch.arange(len(self.components), device=points.device)[:, None]
        with torch.no_grad():
            terms = self._terms(points, chosen != indices, log_own)
        if torch.is_grad_enabled():  # far from a component its gradient may overflow
            matters = (terms > terms.amax(0) - _NEGLIGIBLE) | (chosen == indices)
            again = self._terms(points, matters & (chosen != indices), log_own)
            terms = torch.where(matters, again, terms)
        return terms.logsumexp(0)

    def _terms(self, points: Tensor, wanted: Tensor, others: Tensor) -> Tensor:
        found = [
            others.masked_scatter(rows, each.log_prob(points[rows]).to(others))
            if rows.any()
            else others
            for each, rows in zip(self.components, wanted, strict=True)
        ]
        return torch.stack(found) + self.log_shares[:, None]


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
        values, tolerance = (low + high) / 2, torch.finfo(scores.dtype).eps ** 0.6
        for step in range(_MAX_STEPS):
            below, above, density = self.read(values)
            tail = torch.where(scores < 0, below, above)
            excess = side * (tail - goal)
            low, high = torch.where(excess > 0, low, values), torch.where(excess > 0, values, high)
            done = (excess.abs() < tolerance) | (high - low <= tolerance**1.5 * values.abs())
            if done.all():
                break
            newton = values - excess * (tail - density).exp()
            inside = (low < newton) & (newton < high) & (step % 4 < 3)
            values = torch.where(done, values, torch.where(inside, newton, (low + high) / 2))
        return Warp(values, normal.log_pdf(scores) - density, torch.zeros_like(values))

    def select(self, columns: Tensor) -> MarginMap:
        return MixedMap([each.select(columns) for each in self.maps], self.log_shares)


class MixtureDistribution(GaussianCopulaDistribution):
    """A draw's gradient is that of its own component. `choice_log_prob` gives the shares theirs."""

    def __init__(
        self, components: Sequence[GaussianCopulaDistribution], log_shares: Tensor
    ) -> None:
        self.components, self.log_shares = components, log_shares
        self.blend, self.like, self.rest_size = Blend(components, log_shares), components[0].like, 0
        self._set_sizes(components[0].size, self.blend.noise_size)

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        return self.blend.transport(noise)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        return self.blend.place(self.noise(shape.numel()))[0].reshape(shape + self.event_shape)

    def choice_log_prob(self, noise: Tensor) -> Tensor:
        return self.log_shares[self.blend.chosen(noise)]

    def draw(self, noise: Tensor, guard: Callable[[Tensor], Tensor] = lambda y: y) -> Draw:
        points = guard(self.blend.place(noise)[0])
        total = path = self.log_prob(points)
        if points.requires_grad:
            (pull,) = torch.autograd.grad(total.sum(), points, retain_graph=True)
            linear = (pull * points).sum(1)
            path = total.detach() + (linear - linear.detach())
        return Draw(points, *((t / self.size)[:, None].expand_as(points) for t in (total, path)))

    def log_prob(self, value: Tensor) -> Tensor:
        value = self._checked(value)
        return self.blend.log_prob(value.reshape(-1, self.size)).reshape(value.shape[:-1])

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

    def centre(self) -> Tensor:
        return self.components[int(self.log_shares.argmax())].centre()

    def widened(self) -> NoiseMap:
        return Blend([each.widened() for each in self.components], self.log_shares)

    @cached_property
    def copula(self) -> Any:  # type: ignore[override]
        count = max(512, min(_DRAWS, _DRAWN_ELEMENTS // self.size))
        noise = torch.randn(count, self.noise_size, generator=torch.Generator().manual_seed(0))
        with torch.no_grad():
            return DrawnCopula(self.blend.place(noise.to(self.like))[0], self.like)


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
