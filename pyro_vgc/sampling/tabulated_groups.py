"""Groups of any shape, by quantile slice sampling from tables of their margins, and its warm-up.

A slice sampler's first try is an independent proposal, which can reach a group's other mode. Later
ones shrink towards the state, into a funnel's neck (Heiner et al., arXiv 2407.12608). The
hyperparameters move with the field held and then with its noise held (Yu and Meng, 2011), since
either alone can be slow.
"""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from ..density.budget import GiveWay
from ..density.slices import Region, table_from
from ..family.tabulated import Tabulated, cell_masses, floored
from ..memory import CHUNK_ELEMENTS
from .chains import Sampler, State, Transition
from .colours import Colour, TermsOf
from .groups import CHECKED_EVERY, Groups, Phase
from .groups_warmup import by_newton, retuned, window
from .settings import MCMC
from .warmup import shorter_steps

# A colour's tries end once all but this share of its coordinates have moved, or at the most.
_UNMOVED, _MOST_TRIES = 0.1, 8
# The share of plain intervals, where a table's first try serves and where not; and the range of
# their widths, in logarithms of a margin's scale.
_PLAIN_SHARES, _WIDTHS = (0.1, 0.5), (-7.0, 4.0)
# This share of a table is flattened to this power, for the states that it has not seen.
_DEFENSIVE, _FLATTENING = 0.1, 0.2
# States whose slices a table averages: the fewest, the most, and the numbers in them all.
_FEWEST_STATES, _MOST_STATES, _STATE_ELEMENTS = 2, 16, 2**14
# Sweeps in the windows of each round of warm-up, which begins with new tables.
_ROUNDS = ((2, 2, 2, 2), (4, 4, 4, 4), (8, 8, 8, 8), (20, 20))
# After these rounds, a chain is lost this many nats below the best, and more for each entry of θ.
_FREE_ROUNDS, _LOST_NATS, _LOST_EACH = 2, 12.0, 2.0
# A map is begun again once θ has less room with its noise held, by this much in log volume.
_WORSE = 0.5


class _Bracket:
    """About each of some values (n, m): all of its table's levels or, for a share of them, a plain
    interval of random width. Those reach a funnel's neck, and wherever the table is thin."""

    def __init__(self, table: Tabulated, values: Tensor, scale: Tensor, share: float) -> None:
        self.table, self.is_plain = table, torch.rand_like(values) < share
        levels = table.marginal_cdf(values)
        widths = scale * torch.empty_like(levels).uniform_(*_WIDTHS).exp()
        lower = values - widths * torch.rand_like(levels)
        self.own = values.to(levels).where(self.is_plain, levels)
        self.lower = lower.where(self.is_plain, 0.0)
        self.upper = (lower + widths).where(self.is_plain, 1.0)
        self.log_q = table.marginal_log_prob(values).masked_fill(self.is_plain, 0.0)

    def shrunk(self) -> tuple[Tensor, Tensor]:
        """A draw and its log density. The bracket then ends there."""
        cut = torch.lerp(self.lower, self.upper, torch.rand_like(self.own))
        is_below = cut < self.own
        self.lower, self.upper = cut.where(is_below, self.lower), self.upper.where(is_below, cut)
        drawn, log_q = self.table.at_levels(cut)
        return cut.to(drawn).where(self.is_plain, drawn), log_q.masked_fill(self.is_plain, 0.0)


@dataclass(frozen=True, kw_only=True)
class TabulatedGroups(Groups):
    # The same with a map that ignores θ, and for each colour a table and its number of tries.
    centred: Groups
    tables: tuple[Tabulated, ...] = ()
    tries: tuple[int, ...] = ()

    @property
    def cost(self) -> float:
        return super().cost + self.centred.cost + sum(self.tries) / 2

    def sliced(self, points: Tensor, adapts: bool = False) -> tuple[Tensor, tuple[int, ...]]:
        """And each colour's tries. If it `adapts` they follow the moves, which biases the draws."""
        points, terms, made = points.clone(), self.terms_of(points), []
        scales = self.centred.field_map.log_scale.exp()
        for colour, table, most in zip(self.colours, self.tables, self.tries, strict=True):
            found, old = points[:, colour.columns].clone(), terms
            share = 0.0 if adapts else _PLAIN_SHARES[most > 1]
            bracket = _Bracket(table, found, scales[colour.columns], share)
            floor = torch.rand_like(bracket.log_q).log() - bracket.log_q
            is_open = bracket.log_q.isfinite()
            for tries in range(1, 1 + (_MOST_TRIES if adapts else most)):  # noqa: B007
                drawn, log_q = bracket.shrunk()
                points[:, colour.columns] = drawn
                gains = colour.gains(new := self.terms_of(points), old)
                accepted = is_open & (gains - log_q > floor) & (gains < math.inf)
                found, is_open = drawn.where(accepted, found), is_open & ~accepted
                if colour is not self.colours[-1]:
                    terms = colour.merged(accepted, new, terms)
                if adapts and is_open.float().mean() < _UNMOVED:
                    break
            points[:, colour.columns] = found
            made.append(tries)
        return points, tuple(made)

    def sweep(self, offsets: Tensor, noise: Tensor, sweeps: int) -> tuple[Tensor, float]:
        """Only now and then, for its check of the colours."""
        return super().sweep(offsets, noise, sweeps) if sweeps % CHECKED_EVERY == 0 else (noise, 1)

    def held(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """After a move of θ with the field held; its chances of acceptance, and its divergences."""
        own = self.centred.field_map
        offsets, noise = own.offsets(points), own.noise(points)
        start = self.centred.at(offsets, noise)
        end, error, _ = self.centred.trajectory(start, noise)
        acceptance = (-error).clamp(max=0).exp().nan_to_num(0.0).to(points)
        accepted = torch.rand_like(acceptance) < acceptance
        diverging = error.nan_to_num(0.0, 0.0) > MCMC.divergent_energy
        return end.points.where(accepted[:, None], points), acceptance, diverging

    def points_of(self, state: State) -> Tensor:
        loc, scale = self.field_map.given(state.own[1])
        return loc.addcmul_(scale, state.own[2])

    def moved_to(self, state: State, points: Tensor) -> State:
        own = self.field_map
        return state._replace(own=(state.own[0], own.offsets(points), own.noise(points)))

    def iteration(self, state: State) -> tuple[State, Transition, Phase, float]:
        """No linear map suits two modes, so only a move that fails both ways has diverged."""
        points, _, diverging = self.held(self.sliced(self.points_of(state))[0])
        state, moved, phase, rate = super().iteration(self.moved_to(state, points))
        both = moved.diverging & diverging
        return state, moved._replace(diverging=both, rejection=both.to(points)), phase, rate


def _along(terms_of: TermsOf, colour: Colour, points: Tensor, knots: Tensor) -> Tensor:
    """Each coordinate's own log density (n, m, g) at its knots (m, g), with one run for a knot."""
    found, chunk = [], max(1, CHUNK_ELEMENTS // (8 * points.shape[1]))
    for point in points:
        old, pieces = terms_of(point[None]), []
        for piece in knots.T.split(chunk):
            moved = point.repeat(len(piece), 1)
            moved[:, colour.columns] = piece
            pieces.append(colour.gains(terms_of(moved), old))
        found.append(torch.cat(pieces).T)
    return torch.stack(found)


def tables_at(kernel: Groups, points: Tensor, region: Region) -> tuple[Tabulated, ...]:
    """For each colour, averaged over some of the points (n, p)."""
    size, found = points.shape[1], []
    points = points[: max(_FEWEST_STATES, min(_MOST_STATES, _STATE_ELEMENTS // size))]
    scale = kernel.field_map.log_scale.exp()
    for colour in kernel.colours:
        columns = torch.arange(size, device=points.device)[colour.columns]
        along = partial(_along, kernel.terms_of, colour, points)
        found.append(table_from(along, points, scale, region, columns))
    return tuple(found)


def _defensive(table: Tabulated) -> Tabulated:
    flat = Tabulated(table.knots, _FLATTENING * table.heights).heights + math.log(_DEFENSIVE)
    return Tabulated(table.knots.to(table.like), table.heights.logaddexp(flat).double())


def warm_up_tabulated(first: Groups, points: Tensor, region: Region) -> Sampler:
    """From spread-out `points` (chains, p), and a kernel whose map ignores θ."""
    kernel = TabulatedGroups(**vars(first), centred=first, tries=(1,) * len(first.colours))
    points = _given_hyper(first, points, region)
    state = kernel.moved_to(State(points, points[:, 0], (0,)), points)
    for index, windows in enumerate(_ROUNDS):
        if index >= _FREE_ROUNDS and len(kernel.colours) == 1:
            state = kernel.moved_to(state, _without_lost(kernel, kernel.points_of(state)))
        tables = tables_at(kernel, kernel.points_of(state), region)
        kernel = replace(kernel, tables=tuple(map(_defensive, tables)))
        for sweeps in windows:
            points, tries = kernel.sliced(kernel.points_of(state), adapts=True)
            kernel, points = _with_centred_move(replace(kernel, tries=tries), points)
            kernel, state, *_ = window(kernel, kernel.moved_to(state, points), sweeps, 0.6)
            if not kernel.root.slogdet()[1] > kernel.centred.root.slogdet()[1] - _WORSE:
                points, own = kernel.points_of(state), kernel.centred
                kernel = replace(kernel, field_map=own.field_map, root=own.root)
                state = kernel.moved_to(state, points)
    if not kernel.points_of(state).isfinite().all():
        raise GiveWay("its hyperparameters did not settle")
    return Sampler(kernel, kernel.step(state)[0], _shorter_steps)


def _given_hyper(kernel: Groups, points: Tensor, region: Region) -> Tensor:
    """Each chain's groups are drawn for its own θ, which would otherwise be pulled back to them."""
    found = points.clone()
    for point in found.split(1):
        for colour, table in zip(kernel.colours, tables_at(kernel, point, region), strict=True):
            point[:, colour.columns] = table.at_scores(torch.randn_like(point[:, colour.columns]))
    return found.where(kernel.value_and_gradient(found)[0].isfinite()[:, None], points)


def _without_lost(kernel: TabulatedGroups, points: Tensor) -> Tensor:
    """With one colour, the slices integrate the field out. Chains in minor modes start again."""
    (colour,), (table,) = kernel.colours, kernel.tables
    heights, knots = kernel.value_and_gradient(points)[0].double(), table.knots
    for row, point in enumerate(points):
        (gains,) = _along(kernel.terms_of, colour, point[None], knots.to(point)).double()
        top = gains.nan_to_num(-math.inf, -math.inf, -math.inf).amax(1)
        heights[row] += (top + cell_masses(knots, floored(gains)).sum(1).log()).sum()
    heights = heights.nan_to_num(-math.inf, -math.inf, -math.inf)
    is_kept = heights >= heights.max() - _LOST_NATS - _LOST_EACH * len(kernel.root)
    return points[is_kept].repeat(len(points), 1)[: len(points)]


def _with_centred_move(kernel: TabulatedGroups, points: Tensor) -> tuple[TabulatedGroups, Tensor]:
    """Retuned at these points, which Newton's method also moves if they are far from the mass."""
    own = kernel.centred.field_map
    centred, offsets = by_newton(kernel.centred, own.offsets(points), own.noise(points), 0.8)
    points = points.index_copy(1, own.hyper, own.loc[own.hyper] + offsets)
    points, acceptance, _ = replace(kernel, centred=centred).held(points)
    return replace(kernel, centred=retuned(centred, acceptance, 1.0)), points


def _shorter_steps(sampler: Sampler, points: Tensor) -> Sampler:
    centred = shorter_steps(sampler._replace(kernel=sampler.kernel.centred), points).kernel
    return shorter_steps(sampler._replace(kernel=replace(sampler.kernel, centred=centred)), points)
