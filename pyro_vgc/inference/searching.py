"""The first stage: climbing to a small model's modes from many starts."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..guide.exploring import Exploration, explore_by_newton
from ..model.reading import Reading, search_points
from ..numerics.modes import Mode, Trail
from ..numerics.start import DENSE_LIMIT, sound_modes
from ..numerics.terrain import Terrain
from .monitor import Monitor

# Starts for the search: the fewest that look both ways, those of a slow model, and the most.
_FEWEST_STARTS, _SLOW_STARTS, _MOST_STARTS = 4, 6, 18


class Search(NamedTuple):
    """Starts (m, p) and plausible ranges (p,); and what climbs from them found, if they ran."""

    points: Tensor
    scale: Tensor
    modes: list[Mode] | None = None
    found: Exploration | None = None


def search_modes(
    reading: Reading, monitor: Monitor, hints: Tensor | None = None, old: Terrain | None = None
) -> Search:
    """`hints` are further starts. If the density still has an `old` shape, its peaks serve."""
    monitor.stage("Finding a start")
    target, view = reading.target, reading.view
    if not reading.parameters and view.layout.size <= DENSE_LIMIT:
        target.record(view.point)
    count = _SLOW_STARTS if target.why_slow else reading.search_count(_MOST_STARTS)
    points, scale = search_points(view, max(count, _FEWEST_STARTS))
    search = Search(points if hints is None else torch.cat([points, hints]), scale)
    # The user's start chooses the mode to fit, and learnt parameters move the others.
    if view.given or reading.parameters:
        return search
    if old and (modes := old.modes_of(target, reading.region)):
        monitor.keep(old)  # so that many small changes add up to a new search
        return _explored(reading, search, modes)
    trail: Trail = []
    search = climbed(reading, search, trail)
    if search.modes and any(mode.converged for mode in search.modes):
        monitor.keep(Terrain.seen(search.modes, trail, reading.region))
    return search


def climbed(reading: Reading, search: Search, trail: Trail | None = None) -> Search:
    is_dense = len(search.scale) <= DENSE_LIMIT
    modes = (
        sound_modes(reading.target, search.points, search.scale, trail=trail) if is_dense else []
    )
    return _explored(reading, search, modes)


def _explored(reading: Reading, search: Search, modes: list[Mode]) -> Search:
    found = None if reading.obstacle else explore_by_newton(reading, modes)
    if found and (found.count > 1 or not any(mode is found.modes[0] for mode in modes)):
        modes = found.modes + [m for m in modes if all(m is not o.mode for o in found.orbits)]
    return search._replace(modes=modes, found=found)
