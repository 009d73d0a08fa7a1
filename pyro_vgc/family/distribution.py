"""The family as a distribution over the vector of all unconstrained coordinates."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints

from ..memory import CACHE_ELEMENTS
from . import normal
from .arrays import tensor_of
from .copulas import Copula, IndependenceCopula
from .maps import NoiseMap, StudentT
from .polyline import PolylineMap
from .warp import InflatedMap, MarginMap

# Yet at least a few draws, to share the work that depends on the weights alone.
_FEW = 6
# The grid of scores over which moments are summed.
_SCORES, _LAST_SCORE = 141, 7.0
# Pairs of fixed draws for a quick median: the fewest, the most, and the numbers in them.
_FEW_PAIRS, _MANY_PAIRS, _PAIRED_ELEMENTS = 8, 512, 2**16


@lru_cache(maxsize=2)
def _fixed_noise(count: int, size: int) -> Tensor:
    """Each coordinate meets each of `count` even levels of |noise| once."""
    generator = torch.Generator().manual_seed(0)
    uniform = torch.rand(2, count, size, generator=generator, device="cpu", dtype=torch.float32)
    levels = 0.5 + (uniform[0].argsort(0) + 0.5) / (2 * count)
    noise: Tensor = torch.special.ndtri(levels).copysign(uniform[1] - 0.5)
    return noise


class Draw(NamedTuple):
    """Draws (n, p) and terms (n, p) that sum to log q.

    `log_terms` carries the total derivative. `path_terms` has the same value but the paper's
    low-variance gradient, which vanishes on every draw when q equals the target.
    """

    value: Tensor
    log_terms: Tensor
    path_terms: Tensor


class Guard:
    """Watches draws (n, p) and their gradients. This one lets everything through."""

    def __call__(self, draws: Tensor) -> Tensor:
        """Both of the others, as an identity within autograd's graph."""
        return draws

    def check(self, draws: Tensor) -> None:
        pass

    def filter(self, gradient: Tensor) -> Tensor:
        return gradient


UNGUARDED = Guard()


class GaussianCopulaDistribution(Distribution):
    """y_j = f_j(e_j), where e ~ N(0, Υ) and each f_j is increasing.

    Besides `rsample` and `log_prob`, it has each margin's density, CDF, quantile function, `mean`
    and `variance`.
    Values have shape (..., p). Gradients are first-order only.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    support = constraints.real_vector
    has_rsample = True

    def __init__(self, copula: Copula, margins: MarginMap, like: Tensor) -> None:
        self.copula, self.margins, self.like = copula, margins, like
        self._set_sizes(copula.size, copula.noise_size)

    def _set_sizes(self, size: int, noise_size: int) -> None:
        self.size, self.noise_size = size, noise_size
        super().__init__(torch.Size(), torch.Size([size]), validate_args=False)

    @property
    def field_size(self) -> int:
        return 0

    @property
    def hyper(self) -> "GaussianCopulaDistribution":
        """Of the hyperparameters, which are all the coordinates unless there is a field."""
        return self

    def complete(self, hyper: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Whole points, and the log determinant of the map from `noise` to the field."""
        return hyper, hyper.new_zeros(len(hyper))

    def resolves(self, hyper: Tensor) -> Tensor:
        """Whether the dtype can hold the field of each point."""
        return hyper.new_ones(len(hyper), dtype=torch.bool)

    def separate(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The inverse of `complete`, and the same log determinant."""
        return points, points[:, :0], points.new_zeros(len(points))

    def in_order(self, figures: Tensor) -> Tensor:
        """One figure for each coordinate, from those of the hyperparameters and then the field."""
        return figures

    def noise(self, count: int) -> Tensor:
        return self.like.new_empty(count, self.noise_size).normal_()

    def transport(self, noise: Tensor) -> tuple[Tensor, Tensor]:
        """Draws (n, p) and their log density (n,), from noise (n, noise_size)."""
        values, log_probs = [], []
        for piece in noise.split(self._chunk):
            scores = self.copula.draw(piece)
            warp = self.margins(scores.value)
            values.append(warp.value)
            log_probs.append((scores.log_terms - warp.log_slope).sum(-1))
        return torch.cat(values), torch.cat(log_probs)

    def draw(self, noise: Tensor, guard: Guard = UNGUARDED) -> Draw:
        """Like `transport`, with both gradients of log q. Each draw passes through `guard`."""
        scores, log_terms, pull = self.copula.draw(noise)
        warp = self.margins(scores)
        warp = warp._replace(value=guard(warp.value))
        log_terms = log_terms - warp.log_slope
        path = self.margins.path_terms(scores, warp, pull)
        return Draw(warp.value, log_terms, log_terms.detach() + (path - path.detach()))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size(sample_shape)
        return self.transport(self.noise(shape.numel()))[0].reshape(shape + self.event_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self._log_terms(value, lambda e: self.copula.evaluate(e).log_terms).sum(-1)

    def marginal_log_prob(self, value: Tensor) -> Tensor:
        """The log density of each margin."""
        return self._log_terms(value, normal.log_pdf)

    def marginal_cdf(self, value: Tensor) -> Tensor:
        """The CDF of each margin."""
        return self._by_rows(lambda y: normal.cdf(self.margins.inverse(y)), value)

    def marginal_icdf(self, level: Tensor) -> Tensor:
        """The quantile function of each margin."""
        return self.at_scores(torch.special.ndtri(tensor_of(level)))

    def at_scores(self, scores: Tensor) -> Tensor:
        """Each margin's quantile at level Φ(scores)."""

        def quantile(e: Tensor) -> Tensor:
            finite = e.isfinite()
            return torch.where(finite, self.margins(torch.where(finite, e, 0.0)).value, e)

        return self._by_rows(quantile, scores)

    def reaches(self, points: Tensor, score: float) -> Tensor:
        """Whether each point (n, p) lies within this normal score in every closed-form margin."""
        low, high = self.margins(points.new_tensor([[-score], [score]]).expand(2, self.size)).value
        return ((low <= points) & (points <= high)).all(1)

    def median(self) -> Tensor:
        return self.at_scores(self.like.new_zeros(self.size))

    def quick_median(self) -> Tensor:
        """The medians, or where they have no closed form, an estimate that costs little."""
        return self.median()

    def mirrored_draws(self) -> Tensor:
        """A few fixed draws, from opposite noise: their median errs only where there is skew."""
        count = max(_FEW_PAIRS, min(_MANY_PAIRS, _PAIRED_ELEMENTS // max(1, self.size)))
        noise = _fixed_noise(count, self.noise_size).to(self.like)
        return self.transport(torch.cat([noise, -noise]))[0]

    @property
    def mean(self) -> Tensor:
        return self._moments()[0]

    @property
    def variance(self) -> Tensor:
        return self._moments()[1]

    def _moments(self) -> tuple[Tensor, Tensor]:
        """By the trapezoidal rule in the normal scores, whose error falls geometrically."""
        scores = torch.linspace(-_LAST_SCORE, _LAST_SCORE, _SCORES).to(self.like)
        weights, values = normal.log_pdf(scores).softmax(0), self.at_scores(scores[:, None])
        offsets = values - (middle := values[_SCORES // 2])
        shift = weights @ offsets
        return middle + shift, weights @ (offsets - shift).square()

    def centre(self) -> Tensor:
        """A typical point, which costs less than the medians may."""
        return self.median()

    def spread(self) -> Tensor:
        """Half the distance between the quantiles at Φ(−1) and Φ(1): a Gaussian's scale."""
        low, high = self.at_scores(self.like.new_tensor([[-1.0], [1.0]]))
        return (high - low) / 2

    def widened(self) -> NoiseMap:
        return StudentT(self.copula, self.median(), self.spread())

    def inflated(self, factor: float, cubic: float) -> "GaussianCopulaDistribution":
        return GaussianCopulaDistribution(
            self.copula, InflatedMap(self.margins, factor, cubic), self.like
        )

    def quickened(self) -> "GaussianCopulaDistribution":
        """Nearly the same distribution, for many draws with no gradient."""
        if type(self) is not GaussianCopulaDistribution:
            return self
        margins = PolylineMap.along(self.margins, self.size, self.like)
        return GaussianCopulaDistribution(self.copula, margins, self.like)

    def margins_of(self, columns: Tensor) -> "GaussianCopulaDistribution":
        """The margins of the given coordinates, without their dependence."""
        like = self.like.new_empty(len(columns))
        copula = IndependenceCopula(like)
        return GaussianCopulaDistribution(copula, self.margins.select(columns), like)

    @property
    def _chunk(self) -> int:
        # Margins hold several numbers for each draw and coordinate.
        return max(_FEW, CACHE_ELEMENTS // (4 * max(1, self.size)))

    def _checked(self, value: Tensor) -> Tensor:
        value = tensor_of(value).to(self.like)
        if value.dim() and value.shape[-1] not in (1, self.size):
            raise ValueError(
                f"expected values of shape (..., {self.size}), got {tuple(value.shape)}."
            )
        return value.expand(*value.shape[:-1], self.size)

    def _by_rows(self, function: Callable[[Tensor], Tensor], value: Tensor) -> Tensor:
        value = self._checked(value)
        if not value.numel():
            return value
        pieces = value.reshape(-1, self.size).split(self._chunk)
        return torch.cat([function(piece) for piece in pieces]).reshape(value.shape)

    def _log_terms(self, value: Tensor, gaussian: Callable[[Tensor], Tensor]) -> Tensor:
        def terms(y: Tensor) -> Tensor:
            scores = self.margins.inverse(y)
            # Beyond this the log density is below −10¹⁴, and its terms would overflow.
            lost = scores.abs() > 2e7
            scores = torch.where(lost, 0.0, scores)
            return torch.where(lost, -torch.inf, gaussian(scores) - self.margins(scores).log_slope)

        return self._by_rows(terms, value)
