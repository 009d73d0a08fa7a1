"""Pareto-smoothed importance sampling (PSIS; Vehtari et al., 2024) from one proposal."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..arviz_compat import pareto_smooth
from ..density.target import Target, by_chunks
from ..memory import CHUNK_ELEMENTS, MAX_KEPT_ELEMENTS
from ..optimize.elbo import average
from .buffer import DrawBuffer
from .proposal import Proposal
from .settings import IMPORTANCE, LIMITS

# The fewest draws in which a tail can be fitted.
_FEWEST_USABLE = 50
# Only the heaviest draws can hold much of a white coordinate's variance.
_HEAVIEST = 32


@dataclass(frozen=True)
class Pool:
    """Draws of the proposal with their densities. `points` is None if they would not fit.

    Of a conditional fit, `points` has the hyperparameters, and `field_noise` the whitened field.
    """

    points: Tensor | None
    field_noise: Tensor
    log_p: Tensor
    log_proposal: Tensor
    log_fit: Tensor
    is_own: Tensor

    def __len__(self) -> int:
        return len(self.log_p)

    @cached_property
    def log_weights(self) -> Tensor:
        return (self.log_p - self.log_proposal).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    @property
    def is_empty(self) -> bool:
        """Whether too few draws have any weight for the others to be judged by."""
        return int(self.log_weights.isfinite().sum()) < _FEWEST_USABLE

    @cached_property
    def _smoothed(self) -> tuple[Tensor, float]:
        usable = self.log_weights.isfinite()
        weights = torch.zeros_like(self.log_weights)
        if self.is_empty:
            return weights + 1 / len(self), math.inf
        smoothed, shape = pareto_smooth(self.log_weights[usable].cpu().numpy())
        found = torch.from_numpy(smoothed).to(weights)
        weights[usable] = (found if found.isfinite().all() else self.log_weights[usable]).softmax(0)
        return weights, math.inf if math.isnan(shape) else shape

    @property
    def weights(self) -> Tensor:
        return self._smoothed[0]

    @property
    def pareto_k(self) -> float:
        return self._smoothed[1]

    @property
    def ess(self) -> float:
        return 1.0 if self.is_empty else float(1 / self.weights.square().sum())

    @property
    def is_even(self) -> bool:
        return self.ess > IMPORTANCE.even_efficiency * len(self)

    @property
    def elbo(self) -> float:
        return average((self.log_p - self.log_fit)[self.is_own])

    @property
    def log_weight_sd(self) -> float:
        """The standard deviation of the fit's own log weights, less the pull of the lowest."""
        found = (self.log_p - self.log_fit)[self.is_own & self.log_p.isfinite()]
        return float(found.clamp(min=found.quantile(0.05)).std()) if len(found) > 1 else math.inf

    @property
    def typical_log_weight(self) -> float:
        """The log mass of the part that the fit covers; a mean would count rare hits elsewhere."""
        usable = self.log_weights[self.is_own & self.log_weights.isfinite()]
        return float(usable.median()) if len(usable) else 0.0

    @property
    def failed_fraction(self) -> float:
        return float(self.log_p[self.is_own].isnan().float().mean())

    @property
    def log_evidence(self) -> tuple[float, float]:
        """The estimate and its standard error."""
        estimate = self.log_weights.logsumexp(0) - math.log(len(self))
        return float(estimate), float((self.log_weights - estimate).exp().std() / len(self) ** 0.5)

    @cached_property
    def passes_psis(self) -> bool:
        is_flat = float(self.log_weights.softmax(0).max()) * len(self) < LIMITS.flat_weight
        is_efficient = self.ess > LIMITS.efficiency * len(self)
        return is_efficient and (self.pareto_k < LIMITS.pareto_k or is_flat)

    @cached_property
    def tail_share(self) -> Tensor:
        """For each coordinate, the largest share of its variance that rests on one draw."""
        assert self.points is not None
        weights = self.log_weights.softmax(0).to(self.points)
        terms = weights[:, None] * (self.points - weights @ self.points).square()
        heaviest, rows = weights.topk(_HEAVIEST)
        white = heaviest[:, None] * self.field_noise[rows].to(weights).square()
        return torch.cat([terms.amax(0) / terms.sum(0), white.amax(0).clamp(max=1.0)])

    def whole(self, rows: Tensor) -> Tensor:
        assert self.points is not None
        return torch.cat([self.points[rows], self.field_noise[rows].to(self.points)], 1)

    def resample(self, count: int) -> Tensor:
        """Indices by systematic resampling, in random order."""
        levels = (torch.arange(count) + torch.rand(())).to(self.weights) / count
        # Shuffled first: every second Sobol point, say, covers only half of a coordinate's range.
        usable = self.weights.nonzero()[:, 0]
        order = usable[torch.randperm(len(usable))]
        chosen = torch.searchsorted(self.weights[order].cumsum(0), levels)
        return order[chosen.clamp(max=len(order) - 1)][torch.randperm(count)]


def draw_pool(
    target: Target,
    proposal: Proposal,
    wanted_ess: float,
    most: int = 2**20,
    patience: float = math.inf,
    is_trial: bool = False,
    if_even: float = math.inf,
    gives_way: Callable[[Pool], bool] = lambda pool: False,
) -> Pool:
    """Draw until there are enough effective draws, or the weights show that there never will be.

    It gives up if over `patience` times `wanted_ess` draws are to come, or twice that in all. A
    trial also ends if only its tails are poor, since a wider proposal can follow. Of even weights,
    `if_even` effective draws are enough. A pool that `gives_way` to a better one grows no further.
    """
    room = MAX_KEPT_ELEMENTS // max(1, proposal.hyper_size)
    room = min(room, int(2 * wanted_ess / LIMITS.efficiency) + IMPORTANCE.first_batch)
    buffer = DrawBuffer(proposal.field_size, wanted_ess, room, proposal.centre)
    keeps_points, most = buffer.capacity >= wanted_ess, min(most, buffer.capacity - 8)
    goal = min(most, IMPORTANCE.first_batch if keeps_points else IMPORTANCE.first_batch // 4)
    batches, drawn = [], 0
    largest = max(8, 2 * CHUNK_ELEMENTS // max(1, proposal.hyper_size) // 8 * 8)

    def weighed(hyper: Tensor, *known: Tensor) -> tuple[Tensor, ...]:
        field_noise, *densities = proposal.draw_field_noise(hyper, *known)
        if keeps_points:
            buffer.put(field_noise)
        points = torch.cat([hyper, field_noise], 1) if proposal.field_size else hyper
        return target(points), *densities

    while True:
        while drawn < goal:
            count = min(largest, math.ceil((goal - drawn) / 8) * 8)
            hyper, *_, is_own = known = proposal.draw_hyper(count)
            densities = by_chunks(weighed, target.chunk if proposal.field_size else count, *known)
            batches.append((hyper if keeps_points else hyper[:0].clone(), *densities, is_own))
            drawn += count
        points, *fields = (torch.cat(field) for field in zip(*batches, strict=True))
        pool = Pool(points if keeps_points else None, buffer.rows, *fields)
        wanted = min(if_even, wanted_ess) if pool.is_even else wanted_ess
        growth = _growth(pool, wanted, patience, is_trial) if keeps_points else 1.0
        if growth <= 1 or drawn >= most or gives_way(pool):
            return pool
        goal = min(most, math.ceil(1.05 * drawn * growth))
        target.budget.require(target.work(goal - drawn))


def _growth(pool: Pool, wanted_ess: float, patience: float, is_trial: bool) -> float:
    """How many times as large the pool should become. At most 1 if it suffices, or never will."""
    is_first = len(pool) <= IMPORTANCE.first_batch
    is_hopeful = (
        is_first and patience == math.inf and pool.ess >= IMPORTANCE.hopeful_efficiency * len(pool)
    )
    if not pool.passes_psis and not is_hopeful:
        return 0.0
    growth, is_efficient = wanted_ess / pool.ess, pool.ess > IMPORTANCE.near_miss * len(pool)
    if pool.field_noise.shape[1] and growth <= 1 and pool.tail_share.max() >= LIMITS.tail_share:
        growth = 1.25 * float(pool.tail_share.max()) / LIMITS.tail_share  # it falls with more draws
    has_poor_tails = pool.pareto_k >= LIMITS.pareto_k if is_first else growth > 2
    is_too_long = max(growth - 1, growth / 2) * len(pool) > patience * wanted_ess
    return 0.0 if is_too_long or (is_trial and is_efficient and has_poor_tails) else growth
