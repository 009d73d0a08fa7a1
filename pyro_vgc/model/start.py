"""Starting a family for a model: which data to look at, where to search, where results go."""

from dataclasses import replace

import torch
from torch import Tensor

from ..family.gaussians import Moments
from ..family.modules import Family
from ..numerics.start import DENSE_LIMIT, plausible_range
from .batching import MODEL_FAILURES
from .layout import Layout, Site
from .program import has_hidden_latents, skips_rows
from .prototype import InitFn, Prototype, read_model


def fixed_view(prototype: Prototype, init_loc_fn: InitFn | None, max_elements: float) -> Prototype:
    """The model as one fixed density: on all its data if they are few enough, else on one batch.

    Latents that `poutine.block` leaves to other guides are included, since ours depend on them.
    """
    visits, program = prototype.visits, prototype.program
    if not skips_rows(visits) and not has_hidden_latents(visits):
        return prototype
    elements = sum(visit.value.numel() * visit.plate_scale for visit in visits.values())
    if elements <= max_elements or not skips_rows(visits) or program.data == "all":
        try:
            whole = replace(program, data="all", indices={})
            view = read_model(whole, init_loc_fn=init_loc_fn, with_hidden=True)
            if not skips_rows(view.visits):
                return view
        except (*MODEL_FAILURES, IndexError):  # the model may have its batch size built in
            pass
    return read_model(replace(program, data="batch"), init_loc_fn=init_loc_fn, with_hidden=True)


def search_points(view: Prototype, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` points (m, p) to search from, and each coordinate's plausible range (p,)."""
    guesses = view.flat(view.guesses, len(next(iter(view.guesses.values()))))
    point, scale = view.point, plausible_range(guesses)
    is_real = torch.cat(
        [point.new_full((s.size,), s.kind == "real") for s in view.layout.sites.values()]
    ).bool()
    # A factor of e² is already a long way for a coordinate on a logarithmic scale.
    scale = torch.where(is_real, scale, scale.clamp(max=2.0))
    points = [point, torch.zeros_like(point)]
    for i in range(count - 2 if len(point) <= DENSE_LIMIT else 0):
        if i % 4 < 2:
            points.append(guesses[(i // 4 * 2 + i % 4) % len(guesses)])
        elif i % 4 == 2:  # flat priors say nothing of range, so try several, both ways
            reach = torch.where(is_real, 3.0 ** (1 + i // 4 % 4), 1.0)
            points.append(point + reach * scale * torch.randn_like(point))
        else:
            points.append(2 * point - points[-1])
    return torch.stack(points[:count]), scale


def search_count(view: Prototype, elements_per_draw: int, most: int) -> int:
    """How many starts cost little more than one: a Newton step takes p draws for each."""
    size = view.layout.size
    work = (3 * size + 13) * (elements_per_draw + 30 * size)
    return max(2, min(most, 5_000_000 // work))


def start_family(family: Family, layout: Layout, view: Prototype, gaussian: Moments) -> None:
    """Start each part of the family from a Gaussian over the view's coordinates."""
    columns = view.layout.split(torch.arange(view.layout.size, device=gaussian.loc.device))
    shared = [columns[name].reshape(-1) for name, s in layout.sites.items() if not s.is_local]
    parts = iter(family.parts)
    if sum(map(len, shared)):
        next(parts).start(gaussian.select(torch.cat(shared)))
    for name, site in layout.sites.items():
        if site.is_local and site.size:
            seen = columns[name]
            next(parts).start(_all_rows(site, view, gaussian.loc[seen], gaussian.scale[seen]))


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
