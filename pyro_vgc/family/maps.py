"""What samplers and checks need to know of a fit: that it maps white noise to points."""

import math
from typing import Protocol

import torch
from scipy import special
from torch import Tensor

from ..memory import CACHE_ELEMENTS
from . import normal
from .copulas import Copula

# The fewest whole degrees of freedom that leave a variance.
_DEGREES = 3
# Variational fits are too narrow, seldom by more than this.
_WIDENING = 1.2
# The rest keeps the tails of a mixture heavy.
_BUMPS_SHARE = 0.75
# A term this many nats down is nil, and slow to exponentiate.
_NOTHING = 50.0


class NoiseMap(Protocol):
    noise_size: int

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Points (n, p) and their log density (n,), from standard normal noise (n, noise_size)."""

    def log_prob(self, value: Tensor) -> Tensor: ...


class Fit(NoiseMap, Protocol):
    def median(self) -> Tensor: ...

    def spread(self) -> Tensor: ...

    def widened(self) -> NoiseMap:
        """A distribution of the same shape, with heavier tails."""


class StudentT:
    """A Student t with a copula's correlations. The first columns of noise set the radius."""

    def __init__(self, copula: Copula, centre: Tensor, spread: Tensor) -> None:
        self.copula, self.centre, self.scale = copula, centre, _WIDENING * spread
        self.noise_size = _DEGREES + copula.noise_size
        self.peak = self._log_gaussian(centre.new_zeros(1, copula.size))

    def _log_gaussian(self, scores: Tensor) -> Tensor:
        terms = self.copula.evaluate(scores).log_terms
        return terms.sum(-1, dtype=normal.widest_dtype(terms.device))

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        radial, own = noise.tensor_split([_DEGREES], 1)
        scores = self.copula.draw(own).value * radial.square().mean(1, keepdim=True).rsqrt()
        points = self.centre + self.scale * scores
        return points, self.log_prob(points)

    def log_prob(self, value: Tensor) -> Tensor:
        squares = 2 * (self.peak - self._log_gaussian((value - self.centre) / self.scale))
        power = (_DEGREES + self.copula.size) / 2
        constant = math.lgamma(power) - math.lgamma(_DEGREES / 2)
        constant -= self.copula.size / 2 * math.log(_DEGREES / 2)
        log_scale = self.scale.to(squares).log().sum()
        return self.peak - log_scale + constant - power * (squares / _DEGREES).log1p()


class LocalMixture:
    """Normals with these centres (k, p) and Cholesky factors (k, p, p), and a share of `base`."""

    def __init__(self, base: NoiseMap, centres: Tensor, roots: Tensor) -> None:
        self.base, self.centres, self.roots = base, centres, roots
        self.noise_size, self.wide = 1 + base.noise_size, normal.widest_dtype(centres.device)

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        count, size = self.centres.shape
        chosen = (count * normal.cdf(noise[:, 0]) / _BUMPS_SHARE).long()
        own = chosen.clamp(max=count - 1)
        near = self.centres[own] + (self.roots[own] @ noise[:, -size:, None])[..., 0]
        points = torch.where((chosen < count)[:, None], near, self.base.transport(noise[:, 1:])[0])
        return points, self.log_prob(points)

    def log_prob(self, value: Tensor) -> Tensor:
        size = value.shape[1]
        (centres, roots) = (t.to(self.wide) for t in (self.centres, self.roots))
        inverses, middle, found = roots.inverse(), centres.mean(0), []
        levels = -roots.diagonal(dim1=1, dim2=2).log().sum(1) - size * normal.LOG_SQRT_2PI
        offsets = (inverses @ (middle - centres)[..., None]).transpose(0, 1).flatten()[:, None]
        inverses = inverses.transpose(0, 1).flatten(0, 1)
        for piece in (value - middle).split(CACHE_ELEMENTS // len(inverses) + 1):
            # With the draws last, since torch is slow along a short last dimension.
            squares = torch.addmm(offsets, inverses, piece.T).square_().view(size, -1, len(piece))
            heights = torch.add(levels[:, None], squares.sum(0), alpha=-0.5)
            top = heights.amax(0).clamp(min=torch.finfo(self.wide).min)
            found.append(heights.sub_(top).clamp_(min=-_NOTHING).exp_().sum(0).log() + top)
        own = torch.cat(found) + math.log(_BUMPS_SHARE / len(self.centres))
        return torch.logaddexp(own, self.base.log_prob(value) + math.log1p(-_BUMPS_SHARE))


def widened_scores(count: int) -> Tensor:
    """Draws of the Student t that stands in for a standard normal, in float64."""
    levels = torch.rand(count, dtype=torch.float64, device="cpu").clamp(1e-9, 1 - 1e-9)
    return _WIDENING * torch.from_numpy(special.stdtrit(_DEGREES, levels.numpy()))


def log_widening(scores: Tensor) -> Tensor:
    """What drawing one coordinate, chosen at random, by `widened_scores` adds to a log density."""
    squares = scores.square()
    terms = (squares / (_DEGREES * _WIDENING**2)).log1p_().mul_(-(_DEGREES + 1) / 2)
    constant = math.lgamma((_DEGREES + 1) / 2) - math.lgamma(_DEGREES / 2)
    constant -= math.log(math.sqrt(_DEGREES / 2) * _WIDENING * scores.shape[1])
    return terms.add_(squares, alpha=0.5).logsumexp(1).double() + constant


class Conditional(Protocol):
    """Given the hyperparameters, it makes a latent field from white noise."""

    def complete(self, hyper: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Whole points, and the log determinant of the map from `noise` to the field."""

    def resolves(self, hyper: Tensor) -> Tensor:
        """Whether the dtype can hold the field of each point, to within a nat of its density."""
