"""One Gaussian copula: starting it from a Gaussian, and refining its margins by the ELBO."""

from collections import deque
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..family.gaussians import Moments
from ..family.modules import Family
from ..model.layout import Layout, Site
from ..model.prototype import Prototype
from ..model.reading import Reading
from ..optimize.gaussian import DENSE_LIMIT, Start, improving_starts
from ..optimize.newton import Mode
from ..optimize.refine import path_loss, refine_by_steps, refine_on_fixed_draws
from .build import build_family
from .options import Options

# Fixed draws for each round, and the KL divergence at which to stop. Before a correction, the
# fit need only be good enough to weigh draws efficiently.
_CHEAP_ROUNDS, _COSTLY_ROUNDS = ([512, 1024, 4096], 0.04), ([128, 512], 0.1)
_UNCORRECTED_KL = 0.001
# Before a correction, few coordinates need fewer draws: at least these, and these for each.
_FEWEST_DRAWS, _DRAWS_EACH = 256, 32
# Steps between looks at the ELBO. Each takes up to four draws, that hold this many numbers.
_WINDOW, _STEP_ELEMENTS = 60, 20_000


def start_at(reading: Reading, mode: Mode) -> Start:
    target, point, scale = reading.target, mode.gaussian.loc[None], reading.region.scale
    starts = improving_starts(target, point, scale, modes=[mode], effort=reading.effort)
    return deque(starts, maxlen=1)[0]._replace(modes=[])


def refine(
    reading: Reading,
    family: Family,
    start: Start,
    is_thorough: bool,
    record: Callable[[float], None],
) -> bool:
    """In place. Returns whether it converged."""
    target, own, size = reading.target, reading.parameters, reading.prototype.layout.size
    if size > DENSE_LIMIT:  # too many parameters for any affordable fixed sample
        loss = partial(path_loss, target, family, max(1, min(4, _STEP_ELEMENTS // size)), own)
        return refine_by_steps(loss, [*family.parameters(), *own], record, window=_WINDOW)
    if start.has_walls:
        return start.converged
    counts, enough = _CHEAP_ROUNDS if reading.is_cheap else _COSTLY_ROUNDS
    quick = min(counts[0], max(_FEWEST_DRAWS, _DRAWS_EACH * size))
    refine_on_fixed_draws(
        target,
        family,
        record,
        counts=counts if is_thorough else [quick],
        enough=_UNCORRECTED_KL if is_thorough else enough,
        is_thorough=is_thorough,
        model_parameters=own,
    )
    return start.converged


def started_family(
    reading: Reading, options: Options, gaussian: Moments, layout: Layout | None = None
) -> Family:
    """Each of its parts starts from a Gaussian over the view's coordinates."""
    layout, view = layout or reading.prototype.layout, reading.view
    family = build_family(layout, options, reading.prototype.like)
    columns = view.layout.split(torch.arange(view.layout.size, device=gaussian.loc.device))
    shared = [columns[name].reshape(-1) for name, s in layout.sites.items() if not s.is_local]
    parts = iter(family.parts)
    if sum(map(len, shared)):
        next(parts).start(gaussian.select(torch.cat(shared)))
    for name, site in layout.sites.items():
        if site.is_local and site.size:
            seen = columns[name]
            next(parts).start(_all_rows(site, view, gaussian.loc[seen], gaussian.scale[seen]))
    return family


def _all_rows(site: Site, view: Prototype, loc: Tensor, scale: Tensor) -> Moments:
    """Rows outside the batch start wide enough to cover those within it."""
    if view.program.data != "batch":
        return Moments(loc.reshape(-1), scale.reshape(-1))
    visit = view.visits[site.name]
    dims = [r.dim - site.free_event_dim for r in visit.rows.values() if r.dim is not None]
    centre = loc.mean(dims, keepdim=True)
    spread = (scale.square() + (loc - centre).square()).mean(dims, keepdim=True).sqrt()
    everything = torch.arange(site.size, device=loc.device).view(site.free_shape)
    seen = visit.select_rows(everything, site.free_event_dim).reshape(-1)
    pairs = ((centre, loc), (spread, scale))
    return Moments(
        *(
            rest.expand(site.free_shape).reshape(-1).index_copy(0, seen, own.reshape(-1))
            for rest, own in pairs
        )
    )
