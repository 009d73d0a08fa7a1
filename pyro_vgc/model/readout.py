"""From unconstrained draws to what users read: values by site name, on the model's own scale."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch import Tensor

from ..numerics.target import by_chunks, chunk_size
from . import density
from .batching import MODEL_FAILURES, Batched
from .constraints import latent_support
from .enumeration import visit_enumerating
from .layout import Layout, Site
from .log_joint import LogJoint
from .program import Program, Role, Visit, has_hidden_latents, skips_rows
from .supports import Support


class Readout:
    """A model run on as much of its data as it allows. `example` is a point (p,) where it works.

    Every method takes points of shape (n, p) and returns tensors of shape (n, ...).
    """

    @torch.no_grad()
    def __init__(self, program: Program, layout: Layout, example: Tensor) -> None:
        self.layout, self.example = layout, example
        try:
            self.program = replace(program, data="all")
            self.visits = layout.visit(self.program, example)
        except (*MODEL_FAILURES, IndexError):  # the model may have its batch size built in
            self.visits = layout.visit(program, example)
            self.program = program.pinned(self.visits)
        layout.check_all_visited(self.visits)
        self.reported = self._determined_by_the_draw()

    def _determined_by_the_draw(self) -> dict[str, Visit]:
        """The visible sites that depend on no discrete site and on no other guide's latent."""
        if has_hidden_latents(self.visits):
            return {}
        visible = {name: visit for name, visit in self.visits.items() if not visit.is_hidden}
        if not self.layout.enumerated:
            return visible
        wide = visit_enumerating(self.layout, self.program, self.example)
        return {n: v for n, v in visible.items() if _extent(v) == _extent(wide[n])}

    def names(self, role: Role) -> list[str]:
        return [name for name, visit in self.reported.items() if visit.role == role]

    def fixed_support(self, site: Site) -> Support | None:
        """The support of all the site's rows, unless it has to be found draw by draw."""
        visit = self.visits[site.name]
        if site.is_dependent or visit.support is None:
            return None
        for rows in visit.rows.values():
            dim = (rows.dim or 0) - site.event_dim
            bounds = [b for b in visit.support.bounds if isinstance(b, Tensor) and b.dim() >= -dim]
            if rows.dim is not None and any(bound.shape[dim] > 1 for bound in bounds):
                return None
        return visit.support

    def _map(
        self, read: Callable[[dict[str, Visit]], dict[str, Tensor]], points: Tensor
    ) -> dict[str, Tensor]:
        return self._apply(lambda y: read(self.layout.visit(self.program, y)), points, self.example)

    @torch.no_grad()
    def _apply(
        self, function: Callable[[Tensor], dict[str, Tensor]], points: Tensor, example: Tensor
    ) -> dict[str, Tensor]:
        batched = Batched(function, example, randomness="different")
        chunk = chunk_size(2 * sum(map(_extent, self.visits.values())))
        found = by_chunks(lambda piece: list(batched(piece).values()), chunk, points)
        return dict(zip(batched.template, found, strict=True))

    @torch.no_grad()
    def values(self, points: Tensor, *, deterministic: bool = True) -> dict[str, Tensor]:
        """Latent sites at full size and, if asked, deterministic sites, in the model's order."""
        values, wanted = {}, self.names("deterministic") if deterministic else []
        for name, free in self.layout.split(points).items():
            support = self.fixed_support(self.layout.sites[name])
            if support is not None:
                values[name] = support.constrain(free)[0].contiguous()
                continue
            self._need_all_rows(name)
            wanted.append(name)
        if wanted:
            values |= self._map(lambda visits: {n: visits[n].value for n in wanted}, points)
        for name in self.layout.sites.keys() & set(wanted):
            event_dim = self.layout.sites[name].event_dim
            values[name] = self.visits[name].in_row_order(values[name], event_dim)
        return {name: values[name] for name in self.visits if name in values}

    def _need_all_rows(self, name: str) -> None:
        if skips_rows({name: self.visits[name]}):
            raise ValueError(
                f"site {name!r} has results only for all its rows at once. Pass the model "
                "arguments that cover every row."
            )

    def log_likelihood(self, points: Tensor) -> dict[str, Tensor]:
        """The unscaled log density of each observation."""
        names = self.names("observed")
        if not names:
            return {}
        return self._map(
            lambda visits: {n: density.log_prob(visits[n]).to(points.dtype) for n in names}, points
        )

    @property
    def observed(self) -> dict[str, Visit]:
        return {n: v for n, v in self.visits.items() if v.role == "observed" and not v.is_hidden}

    def predictive(self, points: Tensor) -> dict[str, Tensor]:
        """A replicate of each observed site."""
        if not self.observed:
            return {}
        return self._map(lambda visits: {n: _replicate(visits[n]) for n in self.observed}, points)

    @property
    def has_log_joint(self) -> bool:
        return not skips_rows(self.visits) and not has_hidden_latents(self.visits)

    def log_joint(self) -> LogJoint:
        """The log joint of the unconstrained coordinates; only if `has_log_joint`."""
        return LogJoint(self.program, self.layout, self.example)

    def objection(self, point: Tensor) -> str | None:
        """The site, if any, whose data Pyro's validation finds impossible at a point (p,)."""
        try:
            visits = self.layout.visit(self.program, point)
        except MODEL_FAILURES:  # such failures are counted elsewhere
            return None
        for name, visit in visits.items():
            if visit.role == "observed" and not visit.is_hidden:
                try:
                    visit.fn.log_prob(visit.value)
                except ValueError:
                    return name
        return None

    def log_jacobian(self, points: Tensor) -> Tensor:
        """log |det T′|, which separates densities on the two scales."""
        return self._map(lambda visits: {"": _log_jacobian(visits)}, points)[""]

    def unconstrain(self, values: Mapping[str, Tensor]) -> tuple[Tensor, Tensor]:
        """Points (..., p) and log |det T′| (...) for values by site; NaN outside the support."""
        flat, batch_shape = self._flatten(values)
        sites = self.layout.sites.values()
        sizes = [math.prod(site.shape) for site in sites]

        def one(row: Tensor) -> dict[str, Tensor]:
            given = {s.name: x.view(s.shape) for s, x in zip(sites, row.split(sizes), strict=True)}

            def free_of(site: Site, visit: Visit) -> Tensor:
                value = visit.select_rows(given[site.name], site.event_dim)
                return _checked_inverse(site.turned(latent_support(visit.fn)), value)

            visits = self.program.run(self.layout.chooser(self.program, free_of))
            frees = []
            for site in sites:
                visit = visits[site.name]
                assert visit.free is not None
                frees.append(visit.in_row_order(visit.free, site.free_event_dim).reshape(-1))
            point = torch.cat(frees)
            return {"point": point, "log_jacobian": _log_jacobian(visits)}

        example = self._flatten(self.values(self.example[None], deterministic=False))[0][0]
        found = self._apply(one, flat, example)
        return found["point"].view(*batch_shape, -1), found["log_jacobian"].view(batch_shape)

    def _flatten(self, values: Mapping[str, Tensor]) -> tuple[Tensor, torch.Size]:
        pieces = []
        for name, site in self.layout.sites.items():
            self._need_all_rows(name)
            if name not in values:
                raise ValueError(
                    f"no value for site {name!r}. Give all of {list(self.layout.sites)}."
                )
            value = torch.as_tensor(values[name]).to(self.example)
            batch_dims = value.dim() - len(site.shape)
            if batch_dims < 0 or value.shape[batch_dims:] != site.shape:
                raise ValueError(
                    f"the value for site {name!r} has shape {tuple(value.shape)}. Give one whose "
                    f"shape ends in {site.shape}."
                )
            pieces.append(value.reshape(*value.shape[:batch_dims], math.prod(site.shape)))
        batch_shape = torch.broadcast_shapes(*(piece.shape[:-1] for piece in pieces))
        flat = torch.cat([piece.expand(*batch_shape, -1) for piece in pieces], -1)
        return flat.reshape(-1, flat.shape[-1]), batch_shape

    def dims(self) -> dict[str, list[str | None]]:
        """For each site, the plate that each dimension of its value runs over, if any."""
        return {name: _dims(visit) for name, visit in self.visits.items()}


def _extent(visit: Visit) -> int:
    return max(visit.value.numel(), math.prod(visit.fn.batch_shape + visit.fn.event_shape))


def _log_jacobian(visits: Mapping[str, Visit]) -> Tensor:
    terms = [density.total(v.log_jacobian) for v in visits.values() if v.log_jacobian is not None]
    return torch.stack(terms).sum()


def _checked_inverse(support: Support, value: Tensor) -> Tensor:
    free = support.unconstrain(value)
    if support.is_elementwise:
        return free
    # Inverses ignore redundant entries, such as the last of a simplex.
    gap = (support.constrain(free)[0] - value).abs().sum()
    return torch.where(gap <= 1e-3 * value.abs().sum(), free, torch.nan)


def _replicate(visit: Visit) -> Tensor:
    fn = visit.fn
    batch_shape = visit.value.shape[: visit.value.dim() - len(fn.event_shape)]
    replicate: Tensor = fn.expand(torch.broadcast_shapes(fn.batch_shape, batch_shape)).sample()
    return replicate


def _dims(visit: Visit) -> list[str | None]:
    shape, event_dim = visit.value.shape, len(visit.fn.event_shape)
    if visit.role == "deterministic" and event_dim == len(shape):
        event_dim = 0  # pyro.deterministic's default, which says nothing about plates
    names: list[str | None] = [None] * len(shape)
    for frame in visit.message["cond_indep_stack"]:
        if frame.vectorized and -(dim := frame.dim - event_dim) <= len(shape):
            names[dim] = frame.name if shape[dim] == frame.size else None
    return names
