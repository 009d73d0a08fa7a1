"""The first search for modes: Newton's method, from starts spread over the prior."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..model.reading import Reading, search_points
from ..optimize.gaussian import DENSE_LIMIT, valid_modes
from ..optimize.newton import Mode
from .finding import Modes, find_modes_by_newton
from .settings import SEARCH


class Search(NamedTuple):
    """Starts (m, p) and plausible ranges (p,); and what climbs from them found, if they ran."""

    points: Tensor
    scale: Tensor
    modes: list[Mode] | None = None
    found: Modes | None = None


def search_modes(reading: Reading, hints: Tensor | None = None) -> Search:
    """`hints` (n, p) are further starts."""
    target, view = reading.target, reading.view
    if not reading.parameters and view.layout.size <= DENSE_LIMIT:
        target.record(view.point)
    count = SEARCH.slow_starts if target.why_slow else reading.search_count(SEARCH.most_starts)
    points, scale = search_points(view, max(count, SEARCH.fewest_starts))
    search = Search(points if hints is None else torch.cat([points, hints]), scale)
    # The user's start chooses the mode to fit, and learnt parameters move the others.
    return search if view.given or reading.parameters else climbed(reading, search)


def climbed(reading: Reading, search: Search) -> Search:
    is_dense = len(search.scale) <= DENSE_LIMIT
    modes = valid_modes(reading.target, search.points, search.scale) if is_dense else []
    found = None if reading.obstacle else find_modes_by_newton(reading, modes)
    if found and (found.count > 1 or not any(mode is found.modes[0] for mode in modes)):
        modes = found.modes + [m for m in modes if all(m is not o.mode for o in found.orbits)]
    return search._replace(modes=modes, found=found)
