"""Checking a fit by importance sampling, and correcting it where the weights allow."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..arviz_compat import pareto_smooth
from ..family import normal
from ..family.maps import Bumps, Fit, log_widening, widened_scores
from ..numerics.elbo import average
from ..numerics.random import even_normal
from ..numerics.target import Target, by_chunks
from .shelf import Shelf

# One draw in this many is wide: enough to see the tails, at little cost in effective draws.
_WIDE_EVERY, _COVERING_EVERY = 8, (4, 2)
# Vehtari et al.'s limit, beyond which estimates converge too slowly to use.
_MAX_PARETO_K = 0.7
# k̂ ignores scale, so it can be high for weights that are all within this factor of their mean.
_FLAT_WEIGHT = 8
# Below this share of effective draws, MCMC is the cheaper correction.
_MIN_EFFICIENCY = 0.08
# One large weight can spoil a first look, so only a share below this ends it.
_HOPEFUL_EFFICIENCY = 0.2
# With this share of effective draws, a pool fails for a few heads that a second one can cover.
NEAR_MISS = 0.55
# With the first share, resampling repeats few draws. A close fit can expect the second.
_EVEN_EFFICIENCY, _CLOSE_EFFICIENCY = 0.8, 0.85
# Draws for a first look, and the fewest in which a tail can be fitted.
_FIRST_BATCH, _FEWEST_USABLE = 2048, 50
# Draws × coordinates: that are made at once, and that fit in memory (256 MiB in float64).
_MAX_BATCH_ELEMENTS, MAX_KEPT_ELEMENTS = 2**22, 2**25
# A variance that rests so much on one draw has not been estimated.
MAX_TAIL_SHARE = 0.05
# Heavy draws that a second proposal covers, each over this share of its distance from the centre.
_BUMPS, _BUMP_WIDTH = 64, 0.5
# A place's shape: from this many neighbours for each coordinate, among this many draws; their
# covariance is multiplied by the third, and no width falls below the fourth share of the plain one.
_NEIGHBOURS, _AMONG, _LOCAL_GAIN, _LEAST_WIDTH = 12, 512, 3.0, 0.25
# Only the heaviest draws can hold much of a white coordinate's variance.
_HEAVIEST = 32


class Proposal:
    """The fit and then `white` standard normal coordinates, mixed with a wider twin.

    Variational fits have light tails, and weights cannot reveal mass where no draw lands. Of the
    white coordinates the twin widens one at a time, or none of its draws would have weight.
    """

    @torch.no_grad()
    def __init__(self, fit: Fit, white: int = 0) -> None:
        self.fit, self.wide, self.white, self.every = fit, fit.widened(), white, _WIDE_EVERY
        centre, scale = fit.median(), fit.spread()
        self.centre = torch.cat([centre, centre.new_zeros(white)])
        self.scale = torch.cat([scale, scale.new_ones(white)])
        self.size, self.head_size = len(self.centre), len(centre)

    def covering(self, heads: Tensor, among: Tensor | None = None) -> "Proposal":
        """With more wide draws, most of them placed about these heads (k, d).

        Draws of the posterior's heads (n, d) give each place the shape of its neighbourhood.
        """
        centre, scale = self.centre[: self.head_size], self.scale[: self.head_size]
        widths = torch.maximum(scale, _BUMP_WIDTH * (heads - centre).abs())
        twin, roots = copy.copy(self), widths.diag_embed()
        if among is not None:
            offsets = (among - heads[:, None]) / widths[:, None]
            count = min(len(among), _NEIGHBOURS * self.head_size)
            near = offsets.take_along_dim(
                offsets.norm(dim=2).topk(count, largest=False)[1][..., None], 1
            )
            shapes = _LOCAL_GAIN * near.mT @ near / count + _LEAST_WIDTH**2 * torch.eye(
                len(scale)
            ).to(near)
            roots = torch.cat([roots[: len(heads) // 4], roots @ torch.linalg.cholesky(shapes)])
            heads = torch.cat([heads[: len(heads) // 4], heads])
        twin.wide, twin.every = Bumps(self.wide, heads, roots), _COVERING_EVERY[among is not None]
        return twin

    def after(self, pool: "Pool") -> "Proposal":
        """Covering an earlier pool's heaviest draws, and others that it would resample."""
        assert pool.points is not None
        # Tempered, or a few heavy draws would be all there is.
        drawn = pool.points[
            torch.multinomial((pool.log_weights * 0.8).softmax(0), min(_AMONG, len(pool) // 4))
        ]
        heaviest = pool.points[pool.log_weights.topk(_BUMPS).indices]
        return self.covering(torch.cat([heaviest, drawn[:_BUMPS]]), drawn)

    def _densities(self, rest: Tensor, log_head: Tensor, log_wide: Tensor) -> tuple[Tensor, Tensor]:
        """The mixture's and the fit's."""
        log_fit = log_head.to(normal.widest_dtype(rest.device))
        if self.white:
            log_rest = normal.log_joint_pdf(rest)
            log_fit, log_wide = log_fit + log_rest, log_wide + log_rest + log_widening(rest)
        shares = math.log1p(-1 / self.every), -math.log(self.every)
        return torch.logaddexp(log_fit + shares[0], log_wide + shares[1]), log_fit

    @torch.no_grad()
    def log_prob(self, points: Tensor) -> Tensor:
        head, rest = points.tensor_split([self.head_size], 1)
        return self._densities(rest, self.fit.log_prob(head), self.wide.log_prob(head))[0]

    @torch.no_grad()
    def head_log_prob(self, head: Tensor) -> Tensor:
        shares = math.log1p(-1 / self.every), -math.log(self.every)
        return torch.logaddexp(
            self.fit.log_prob(head) + shares[0], self.wide.log_prob(head) + shares[1]
        )

    @torch.no_grad()
    def draw_heads(self, count: int) -> tuple[Tensor, ...]:
        """The fit's own coordinates, its and the twin's log density, and which are its draws."""
        fit, like, wide_count = self.fit, self.centre, count // self.every
        own, log_own = fit.transport(even_normal(count - wide_count, fit.noise_size, like))
        wide, log_wide = self.wide.transport(even_normal(wide_count, self.wide.noise_size, like))
        is_own = torch.arange(count, device=like.device) < len(own)
        pairs = [own, wide], [log_own, fit.log_prob(wide)], [self.wide.log_prob(own), log_wide]
        return *map(torch.cat, pairs), is_own

    def draw_rest(
        self, head: Tensor, log_head: Tensor, log_wide: Tensor, is_own: Tensor
    ) -> tuple[Tensor, ...]:
        """The white coordinates, and the mixture's and the fit's log density of the whole."""
        rest = head.new_empty(len(head), self.white, dtype=torch.float32).normal_()
        if self.white:
            rows = (~is_own).nonzero()[:, 0]
            rest[rows, torch.randint_like(rows, self.white)] = widened_scores(len(rows)).to(rest)
        return rest, *self._densities(rest, log_head, log_wide)


@dataclass(frozen=True)
class Pool:
    """Draws of the proposal with their densities. `points` is None if they would not fit.

    `points` has the fit's own coordinates, and `rest` the white ones.
    """

    points: Tensor | None
    rest: Tensor
    log_p: Tensor
    log_proposal: Tensor
    log_fit: Tensor
    is_own: Tensor

    def __len__(self) -> int:
        return len(self.log_p)

    @cached_property
    def log_weights(self) -> Tensor:
        return (self.log_p - self.log_proposal).nan_to_num(-torch.inf, -torch.inf, -torch.inf)

    @cached_property
    def _smoothed(self) -> tuple[Tensor, float]:
        usable = self.log_weights.isfinite()
        weights = torch.zeros_like(self.log_weights)
        if usable.sum() < _FEWEST_USABLE:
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
        return float(1 / self.weights.square().sum())

    @property
    def is_even(self) -> bool:
        return self.ess > _EVEN_EFFICIENCY * len(self)

    @property
    def elbo(self) -> float:
        return average((self.log_p - self.log_fit)[self.is_own])

    @property
    def unevenness(self) -> float:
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
    def has_tame_weights(self) -> bool:
        is_flat = float(self.log_weights.softmax(0).max()) * len(self) < _FLAT_WEIGHT
        is_efficient = self.ess > _MIN_EFFICIENCY * len(self)
        return is_efficient and (self.pareto_k < _MAX_PARETO_K or is_flat)

    @cached_property
    def tail_share(self) -> Tensor:
        """For each coordinate, the largest share of its variance that rests on one draw."""
        assert self.points is not None
        weights = self.log_weights.softmax(0).to(self.points)
        terms = weights[:, None] * (self.points - weights @ self.points).square()
        heaviest, rows = weights.topk(_HEAVIEST)
        white = heaviest[:, None] * self.rest[rows].to(weights).square()
        return torch.cat([terms.amax(0) / terms.sum(0), white.amax(0).clamp(max=1.0)])

    def whole(self, rows: Tensor) -> Tensor:
        assert self.points is not None
        return torch.cat([self.points[rows], self.rest[rows].to(self.points)], 1)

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
    is_close: bool = False,
    gives_way: Callable[[Pool], bool] = lambda pool: False,
) -> Pool:
    """Draw until there are enough effective draws, or the weights show that there never will be.

    It gives up if over `patience` times `wanted_ess` draws are to come, or twice that in all. A
    trial also ends if only its tails are poor, since a wider proposal can follow. Of even weights,
    `if_even` effective draws are enough, and a fit that `is_close` is expected to give them. A pool
    that `gives_way` to a better proposal grows no further.
    """
    room = MAX_KEPT_ELEMENTS // max(1, proposal.head_size)
    room = min(room, int(2 * wanted_ess / _MIN_EFFICIENCY) + _FIRST_BATCH)
    shelf = Shelf(proposal.white, wanted_ess, room, proposal.centre)
    keeps_points, most = shelf.capacity >= wanted_ess, min(most, shelf.capacity - 8)
    goal = min(most, _FIRST_BATCH if keeps_points else _FIRST_BATCH // 4)
    if is_close and keeps_points:
        goal = min(most, max(goal, math.ceil(min(if_even, wanted_ess) / _CLOSE_EFFICIENCY)))
    batches, drawn = [], 0
    largest = max(8, _MAX_BATCH_ELEMENTS // max(1, proposal.head_size) // 8 * 8)

    def weighed(head: Tensor, *known: Tensor) -> tuple[Tensor, ...]:
        rest, *densities = proposal.draw_rest(head, *known)
        if keeps_points:
            shelf.put(rest)
        return target(torch.cat([head, rest], 1) if proposal.white else head), *densities

    while True:
        while drawn < goal:
            count = min(largest, math.ceil((goal - drawn) / 8) * 8)
            head, *_, is_own = heads = proposal.draw_heads(count)
            densities = by_chunks(weighed, target.chunk if proposal.white else count, *heads)
            batches.append((head if keeps_points else head[:0].clone(), *densities, is_own))
            drawn += count
        points, *fields = (torch.cat(field) for field in zip(*batches, strict=True))
        pool = Pool(points if keeps_points else None, shelf.rows, *fields)
        wanted = min(if_even, wanted_ess) if pool.is_even else wanted_ess
        growth = _growth(pool, wanted, patience, is_trial) if keeps_points else 1.0
        if growth <= 1 or drawn >= most or gives_way(pool):
            return pool
        goal = min(most, math.ceil(1.05 * drawn * growth))


def _growth(pool: Pool, wanted_ess: float, patience: float, is_trial: bool) -> float:
    """How many times as large the pool should become. At most 1 if it suffices, or never will."""
    is_first = len(pool) <= _FIRST_BATCH
    is_hopeful = is_first and patience == math.inf and pool.ess >= _HOPEFUL_EFFICIENCY * len(pool)
    if not pool.has_tame_weights and not is_hopeful:
        return 0.0
    growth, is_efficient = wanted_ess / pool.ess, pool.ess > NEAR_MISS * len(pool)
    if pool.rest.shape[1] and growth <= 1 and (share := pool.tail_share.max()) >= MAX_TAIL_SHARE:
        growth = 1.25 * float(share) / MAX_TAIL_SHARE  # it falls if the tail is only long
    has_poor_tails = pool.pareto_k >= _MAX_PARETO_K if is_first else growth > 2
    is_too_long = max(growth - 1, growth / 2) * len(pool) > patience * wanted_ess
    return 0.0 if is_too_long or (is_trial and is_efficient and has_poor_tails) else growth


def fresh_log_weights(target: Target, proposal: Proposal, count: int) -> Tensor:
    """Of draws that are not kept."""

    def weighed(head: Tensor, *known: Tensor) -> tuple[Tensor]:
        rest, log_proposal, _ = proposal.draw_rest(head, *known)
        return (target(torch.cat([head, rest], 1)) - log_proposal,)

    (found,) = by_chunks(weighed, target.chunk, *proposal.draw_heads(count // 8 * 8))
    return found.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def bridged_evidence(drawn: Tensor, log_weights: Tensor, ess: float) -> tuple[float, float]:
    """Meng and Wong's bridge estimate and its error.

    It takes log p − log proposal at the proposal's own draws, and at those of MCMC. Unlike the
    plain estimate it stays sound where the proposal's tails are too light.
    """
    log_odds = math.log(ess / len(drawn))
    estimate = log_weights.median()
    for _ in range(100):
        outward = (drawn - estimate + log_odds).sigmoid()
        inward = (estimate - log_weights - log_odds).sigmoid()
        step = (outward.mean() / inward.mean()).log() - log_odds
        estimate = estimate + step
        if not step.abs() > 1e-6:
            break
    variances = [terms.var() / terms.mean() ** 2 for terms in (outward, inward)]
    return float(estimate), float((variances[0] / len(drawn) + variances[1] / ess).sqrt())
