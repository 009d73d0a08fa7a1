"""q(θ, x) = q(θ) q(x | θ): the paper's family on hyperparameters, and a field that follows them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..memory import CACHE_ELEMENTS
from . import fused, normal
from .conditional_map import ConditionalGaussianMap
from .copulas import IndependenceCopula
from .distribution import UNGUARDED, Draw, GaussianCopulaDistribution, Guard
from .empirical import DrawnCopula, QuantileTable
from .gaussians import Moments
from .modules import Family, Part
from .warp import AffineMap, MarginMap, StackedMap, invert

# The draws that margins and correlations are read from, and the most numbers in them.
_DRAWS, _DRAWN_ELEMENTS = 2**13, 2**26
# Up to this many coordinates, the fixed draws themselves take only milliseconds.
_QUICK_SIZE = 64


class ConditionalDistribution(GaussianCopulaDistribution):
    """θ from `hyper`, and the field from independent `innovations` by the conditional Gaussian map.

    The density is exact. The field's margins are mixtures over θ, so they and the correlations
    are read from fixed draws.
    """

    def __init__(
        self,
        hyper: GaussianCopulaDistribution,
        innovations: MarginMap,
        frame: ConditionalGaussianMap,
        like: Tensor,
    ) -> None:
        # Pickles hold the name `_head`.
        self._head, self.innovations, self.frame, self.like = hyper, innovations, frame, like
        self._set_sizes(len(frame.order), hyper.noise_size + self.field_size)

    @property
    def field_size(self) -> int:
        return len(self.frame.origin)

    @property
    def hyper(self) -> GaussianCopulaDistribution:
        return self._head

    @property
    def _chunk(self) -> int:
        links = 0 if torch.is_grad_enabled() else self.frame.links.count
        return max(4, CACHE_ELEMENTS // (self.size + links))

    def resolves(self, hyper: Tensor) -> Tensor:
        return self.frame.rounding(hyper, self.like.dtype) < 1

    def complete(self, hyper: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        found = []
        for chunk, scores in zip(hyper.split(self._chunk), noise.split(self._chunk), strict=True):
            innovations, log_slope = self.innovations.push(scores)
            points, log_det = self.frame(chunk, innovations)
            found.append((points.to(hyper), log_det + log_slope))
        points, log_det = found[0] if len(found) == 1 else map(torch.cat, zip(*found, strict=True))
        return points, log_det

    def separate(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        found = []
        for piece in points.split(self._chunk):
            hyper, innovations, log_det = self.frame.inverse(piece)
            scores = invert(self.innovations, innovations.to(points))
            log_slope = self.innovations.push(scores)[1]
            found.append((hyper.to(points), scores, log_det + log_slope))
        hyper, scores, log_det = map(torch.cat, zip(*found, strict=True))
        return hyper, scores, log_det

    def in_order(self, figures: Tensor) -> Tensor:
        return figures[self.frame.places]

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        own, field_noise = noise.tensor_split([self.hyper.noise_size], 1)
        hyper, log_hyper = self.hyper.transport(own)
        points, log_det = self.complete(hyper, field_noise)
        return points, (log_hyper + normal.log_joint_pdf(field_noise) - log_det).to(points)

    def draw(self, noise: Tensor, guard: Guard = UNGUARDED) -> Draw:
        own, field_noise = noise.tensor_split([self.hyper.noise_size], 1)
        field = GaussianCopulaDistribution(
            IndependenceCopula(field_noise), self.innovations, self.like
        )
        return _mapped(self.frame, self.hyper.draw(own), field.draw(field_noise), guard)

    def log_prob(self, value: Tensor) -> Tensor:
        value = self._checked(value)
        hyper, scores, log_det = self.separate(value.reshape(-1, self.size))
        log_prob = self.hyper.log_prob(hyper) + normal.log_joint_pdf(scores) - log_det
        is_lost = log_prob.isnan() & ~value.isnan().any(-1).reshape(-1)  # far out, by overflow
        return log_prob.masked_fill(is_lost, -torch.inf).to(value).reshape(value.shape[:-1])

    def reaches(self, points: Tensor, score: float) -> Tensor:
        return self.hyper.reaches(points[:, self.frame.order[: self.hyper.size]], score)

    def centre(self) -> Tensor:
        return self.transport(self.like.new_zeros(1, self.noise_size))[0][0]

    def quick_median(self) -> Tensor:
        """The field at the hyperparameters' medians, and at those of its own innovations."""
        return self.median() if self.size <= _QUICK_SIZE else self.centre()

    @cached_property
    def _offsets(self) -> Tensor:
        """Fixed draws less the centre, in float32."""
        count = max(512, min(_DRAWS, _DRAWN_ELEMENTS // self.size))
        generator = torch.Generator().manual_seed(0)
        levels = torch.special.ndtri((torch.arange(count, device="cpu") + 0.5) / count)
        orders = range(min(self.noise_size, 1024))
        shuffles = torch.stack(
            [torch.randperm(count, generator=generator, device="cpu") for _ in orders], 1
        )
        # Each coordinate meets every level once. Those that share a shuffle start it elsewhere.
        columns = torch.arange(self.noise_size, device="cpu")
        starts = torch.randint(count, (self.noise_size,), generator=generator, device="cpu")
        offsets = self.like.new_empty(count, self.size, dtype=torch.float32)
        with torch.no_grad():
            centre = self.centre()
            for rows in torch.arange(count, device="cpu").split(max(1, 2**20 // self.size)):
                noise = levels[shuffles[(rows[:, None] + starts) % count, columns % 1024]]
                offsets[rows] = (self.transport(noise.to(self.like))[0] - centre).float()
        return offsets

    @cached_property
    def margins(self) -> MarginMap:  # type: ignore[override]
        order, size = self.frame.order, self.hyper.size
        field = QuantileTable.of(self._offsets, self.centre().detach()).select(order[size:])
        return StackedMap([self.hyper.margins, field], [size, self.field_size], order)

    @cached_property
    def copula(self) -> Any:  # type: ignore[override]
        return DrawnCopula(self._offsets, self.like)


def _mapped(frame: ConditionalGaussianMap, hyper: Draw, innovations: Draw, guard: Guard) -> Draw:
    """The map has no parameters, so the low-variance gradient is that of what it is fed."""
    points, log_det = frame(hyper.value, innovations.value)
    share = (log_det / len(frame.order)).to(innovations.value)[:, None]
    pairs = zip(hyper[1:], innovations[1:], strict=True)
    return Draw(guard(points.to(share)), *(torch.cat(pair, 1) - share for pair in pairs))


class ConditionalFamily(Family):
    """Parts for any hyperparameters and for the innovations; and the map, stored as `frame`."""

    def __init__(self, parts: Sequence[Part]) -> None:
        super().__init__(parts)
        self.frame = ConditionalGaussianMap()

    @property
    def parts(self) -> list[Part]:
        return [module for module in self if isinstance(module, Part)]

    def start(self, moments: Moments) -> None:
        """Give up the tables: from here on the field is independent of the hyperparameters."""
        self.frame.flatten()
        super().start(moments.select(self.frame.order))

    def draw(self, count: int, guard: Guard) -> Draw:
        """Like that of `forward()`, in less time."""
        *hyper, innovations = (fused.draw(part, count, UNGUARDED) for part in self.parts)
        none = innovations.value.detach()[:, :0]
        return _mapped(
            self.frame, hyper[0] if hyper else Draw(none, none, none), innovations, guard
        )

    def forward(self) -> ConditionalDistribution:
        *hyper, field = (part.forward() for part in self.parts)
        none = self.like
        nothing = GaussianCopulaDistribution(IndependenceCopula(none), AffineMap(none, none), none)
        return ConditionalDistribution(
            hyper[0] if hyper else nothing, field.margins, self.frame, none
        )
