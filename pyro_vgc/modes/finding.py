"""What modes a model has: by Newton's method if it is small, and in its hyperparameters if long."""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from ..density.slices import Region, nonconcave_columns, second_peaks, tabulate
from ..density.target import Target
from ..laplace.marginal import LaplaceMarginal
from ..model.reading import Reading, search_points
from ..optimize.gaussian import LOW_EFFORT, Start, improving_starts, is_ridge, settled, valid_modes
from ..optimize.newton import Mode
from ..optimize.quantiles import moments_of
from ..randomness import aside, matched_normal
from ..sampling.settings import LIMITS
from .candidates import (
    along_profiles,
    along_rays,
    climb_hyperparameters,
    mode_of,
    peaks_on_lines,
    rises_on_rays,
)
from .partition import ModeTarget, Partition
from .search import Orbit, search
from .settings import SEARCH
from .symmetries import Relabeller

# A coordinate that is this many times narrower in one mode than in another has a spike.
_SPIKE = 3.0
# The most coordinates that are sliced or scanned; the largest site scanned in a long model, or any.
_MOST_LINES, _SMALL_SITE, _LONGEST_SITE = 24, 3, 8
# In sds: a climb that ends so far off may have found another mode.
_FAR = 4.0
# The new modes of a round from which lines and rays are drawn.
_FOLLOWED = 2
# Each climb of the ELBO costs as much as the start did.
_MOST_ELBO_CLIMBS = 3
# The share of a mode's mass by which its relabellings may differ from it.
_ASYMMETRY = 0.005


@dataclass(frozen=True)
class Modes:
    reading: Reading
    relabeller: Relabeller
    # The modes that matter, heaviest first, and whether the search for them came to an end.
    orbits: list[Orbit]
    is_complete: bool
    # Coordinates that have a second mode of their own, with all others held still.
    splits: list[int]
    # Whether the modes' Gaussians are exact curvatures, so that weights can see one that is missed.
    is_local: bool

    @property
    def count(self) -> int:
        return sum(len(orbit.codes) for orbit in self.orbits)

    @property
    def are_several(self) -> bool:
        return self.count > 1 or not self.is_complete

    @property
    def places(self) -> Tensor:
        return torch.cat([orbit.places for orbit in self.orbits]).to(self.reading.view.point)

    @property
    def has_bimodal_margins(self) -> bool:
        """Whether moves of one coordinate may well link the modes, those not found included."""
        widths = torch.stack([orbit.mode.gaussian.conditional_scale for orbit in self.orbits])
        spikes = int((widths.amax(0) > _SPIKE * widths.amin(0)).sum()) * self.is_local
        return spikes >= SEARCH.many_splits or len(self.splits) >= (
            1 if self.is_complete else SEARCH.many_splits
        )

    def images(self, orbit: Orbit, points: Tensor) -> Iterator[Tensor]:
        return (self.relabeller(code[None], points) for code in orbit.codes)

    @cached_property
    def _draws(self) -> list[Tensor]:
        found: list[Tensor] = []
        for orbit in self.orbits:
            gaussian = orbit.mode.gaussian
            count = 4 * len(gaussian.loc) * self.is_local + 32
            noise = matched_normal(count, len(gaussian.loc), gaussian.loc)
            found += self.images(orbit, gaussian.loc + gaussian.colour(noise))
        return found

    @property
    def modes(self) -> list[Mode]:
        """With their relabellings."""
        if self.count == len(self.orbits):
            return [orbit.mode for orbit in self.orbits]
        own = [orbit.mode for orbit in self.orbits for _ in orbit.codes]
        return [m._replace(gaussian=moments_of(d)) for m, d in zip(own, self._draws, strict=True)]

    @cached_property
    def partition(self) -> Partition:
        return Partition(self.relabeller.features, self._draws, self.is_local)

    def nearest(self, points: Tensor) -> Tensor:
        """The index of the mode that has most of each point's weight."""
        return torch.stack(
            [self.partition.log_weight(k, points) for k in range(self.count)]
        ).argmax(0)

    def are_all_in(self, points: Tensor | None, weights: Tensor) -> bool:
        """Whether weighted draws give each mode at least a tenth of its share by Laplace."""
        if points is None or not self.is_complete:
            return False
        shares = weights.new_tensor([mode.log_mass for mode in self.modes]).softmax(0)
        seen = torch.zeros_like(shares).index_add(0, self.nearest(points), weights)
        return bool(((seen > shares / 10) | (shares < 10 * LIMITS.missed_mode)).all())

    def is_symmetric(self, index: int, points: Tensor) -> bool:
        """Whether the partition weighs these points as it does their relabellings."""
        first = sum(len(orbit.codes) for orbit in self.orbits[:index])
        images = self.images(self.orbits[index], points)
        weights = torch.stack(
            [self.partition.log_weight(k, x) for k, x in enumerate(images, first)]
        ).exp()
        return bool((weights - weights[0]).abs().mean(1).max() < _ASYMMETRY)

    def by_mode(self) -> Iterator[tuple[Orbit, Reading]]:
        """The model about each mode, with any parameters of its own held still."""
        index, reading = 0, self.reading
        for orbit in self.orbits:
            target = (
                ModeTarget(reading.target, self.partition, index)
                if self.count > 1
                else reading.target
            )
            yield orbit, replace(reading, target=target, parameters=[])
            index += len(orbit.codes)


def find_modes_by_newton(reading: Reading, modes: list[Mode]) -> Modes | None:
    """From the ends of the first climbs. None if none of them is a peak."""
    target, region = reading.target, reading.region
    with aside():
        peaks = [mode for mode in modes if mode.converged and not is_ridge(target, mode)]
    if not peaks:
        return None
    is_rugged = len(modes) > 1 and not target.why_slow

    def columns(point: Tensor, scale: Tensor) -> Tensor:
        if len(point) > _MOST_LINES:
            return nonconcave_columns(target, point, scale, region, _MOST_LINES)
        return torch.arange(len(point) * is_rugged, device=point.device)

    def new_starts(new: list[Mode], has_several: bool) -> Tensor:
        found = [rises_on_rays(target, mode.gaussian.loc, region) for mode in new[:_FOLLOWED]]
        for mode in new[:_FOLLOWED] if is_rugged or has_several else ():
            lines = _short_sites(reading, _LONGEST_SITE)
            found.append(
                peaks_on_lines(target, mode.gaussian.loc, region, lines, 2 * SEARCH.matters)
            )
        if has_several or len(peaks) >= SEARCH.rugged:
            count = SEARCH.restarts if len(peaks) < SEARCH.countless else SEARCH.restarts // 6
            found.append(_restarts(reading, reading.search_count(count)))
        return torch.cat(found)

    def climb(points: Tensor) -> list[Mode]:
        ends = valid_modes(target, points, region.scale, most=len(points))
        top = max(mode.log_mass for mode in [*peaks, *ends])
        return [
            m for m in ends if m.log_mass > top - 3 * SEARCH.matters and not is_ridge(target, m)
        ]

    with aside():
        return _explored(reading, target, peaks, columns, new_starts, climb, is_local=True)


def find_modes_by_elbo(reading: Reading, start: Start, ends: Tensor | None = None) -> Modes:
    """From a fitted Gaussian, where Newton's method costs too much or finds no peak.

    Coordinates are also sliced wherever the `ends` (n, p) of other climbs lie far from it.
    """
    target, region = reading.target, reading.region
    region = region if ends is None else region._replace(guesses=torch.cat([region.guesses, ends]))

    def columns(point: Tensor, scale: Tensor) -> Tensor:
        found = nonconcave_columns(
            target, point, scale, region, _MOST_LINES * (not target.why_slow)
        )
        if ends is None:
            return found
        gaps, far = ((ends - point).abs().amax(0) / scale).topk(min(_MOST_LINES, len(point)))
        return torch.cat([found, far[gaps > _FAR]]).unique()

    def new_starts(new: list[Mode], has_several: bool) -> Tensor:
        lines = _short_sites(reading, 0 if target.why_slow else _SMALL_SITE)
        return peaks_on_lines(target, new[0].gaussian.loc, region, lines, SEARCH.matters)

    def climb(points: Tensor) -> list[Mode]:
        best = points[target(points).nan_to_num(-torch.inf).argsort(descending=True)]
        climbs = (
            improving_starts(target, point[None], start.gaussian.scale, modes=[], effort=LOW_EFFORT)
            for point in best[:_MOST_ELBO_CLIMBS]
        )
        ends = (deque(each, maxlen=1)[0] for each in climbs)
        return [settled(target, end) for end in ends if end.converged]

    with aside():
        return _explored(
            reading, target, [settled(target, start)], columns, new_starts, climb, region=region
        )


def find_modes_by_laplace(
    reading: Reading, marginal: LaplaceMarginal, hints: Tensor | None = None
) -> Modes:
    """`hints` (n, p) are further places to climb from."""
    laplace, region = marginal.laplace, Region(*(part.double() for part in reading.region))
    target, structure = laplace.curvature.target, laplace.curvature.structure

    def columns(point: Tensor, scale: Tensor) -> Tensor:
        # A field that looks Gaussian about its peak may still have other peaks.
        scale = torch.zeros_like(point).index_put((structure.field,), marginal.peak.node.width[0])
        return nonconcave_columns(target, point, scale, region, _MOST_LINES)

    def new_starts(new: list[Mode], has_several: bool) -> Tensor:
        point, top = new[0].gaussian.loc, marginal.peak.node
        lines = _short_sites(reading, _SMALL_SITE)
        points = peaks_on_lines(target, point, region, lines, 2 * SEARCH.matters)
        node = (
            top
            if not has_several
            else laplace.at(point[None, structure.hyper], structure.field_of(point[None]), top)
        )
        found = [points, along_rays(marginal, node, region), along_profiles(marginal, node, lines)]
        if not laplace.is_concave and not laplace.is_gaussian and not has_several:
            found.append(search_points(reading.view, 6)[0].to(point))
            found[-1][:, structure.hyper] = top.hyper
        return torch.cat(found if hints is None or has_several else [*found, hints.to(point)])

    climb = partial(climb_hyperparameters, marginal, scale=region.scale)
    with aside():
        return _explored(
            reading, target, [mode_of(marginal)], columns, new_starts, climb, region=region
        )


def _explored(
    reading: Reading,
    target: Target,
    modes: list[Mode],
    columns: Callable[[Tensor, Tensor], Tensor],
    new_starts: Callable[[list[Mode], bool], Tensor],
    climb: Callable[[Tensor], list[Mode]],
    is_local: bool = False,
    region: Region | None = None,
) -> Modes:
    """Margins with two modes are sought first, since many of them would keep the search going."""
    relabeller, region = Relabeller(reading.view.layout), region or reading.region
    best = max(modes, key=lambda mode: mode.log_mass)
    point, scale = best.gaussian.loc, best.gaussian.conditional_scale
    seconds = {}
    if len(lines := columns(point, scale)):
        table = tabulate(target, point[None], scale, region, lines)
        seconds = {int(lines[r]): x for r, x in second_peaks(table, point[lines]).items()}
    splits, extra = list(seconds), point.repeat(len(seconds), 1)
    extra[range(len(splits)), splits] = point.new_tensor([*seconds.values()])
    is_moved = extra != point
    if len(splits) >= SEARCH.many_splits:
        orbits, _ = search(target, modes, relabeller, lambda *_: extra[:0], lambda _: [])
        return Modes(reading, relabeller, orbits, False, splits, is_local)

    def all_starts(new: list[Mode], has_several: bool) -> Tensor:
        moved = [torch.where(is_moved, extra, mode.gaussian.loc) for mode in new]
        return torch.cat([*moved, new_starts(new, has_several)])

    orbits, is_complete = search(target, modes, relabeller, all_starts, climb)
    return Modes(reading, relabeller, orbits, is_complete, splits, is_local)


def _short_sites(reading: Reading, longest: int) -> Tensor:
    layout = reading.view.layout
    columns = layout.columns(n for n, site in layout.sites.items() if site.size <= longest)
    return columns[:_MOST_LINES].to(reading.view.point.device)


def _restarts(reading: Reading, count: int) -> Tensor:
    region = reading.region
    widths = region.scale.new_tensor([0.5, 1.0, 1.0, 1.5]).repeat(count)[:count, None]
    return region.centre + widths * region.scale * torch.randn(count, len(region.scale)).to(widths)
