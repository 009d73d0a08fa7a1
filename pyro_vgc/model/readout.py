"""From unconstrained draws to what users read: values by site name, on the model's own scale."""

import math
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ..density.target import by_chunks, chunk_size
from ..family.arrays import tensor_of
from ..memory import check_room
from ..randomness import seeded
from . import density
from .audit import Audit, extreme_rows
from .batching import MODEL_FAILURES, Batched
from .constraints import latent_support
from .discrete import draw_states, finite_terms
from .enumeration import visit_enumerating
from .layout import Layout, Site
from .log_joint import LogJoint
from .program import Program, Role, Visit, has_hidden_latents, skips_rows
from .shortcuts import FAULTS, PLAIN
from .site_audit import Holding, faithful_program
from .supports import Support

_AUDITED = 3


class Readout:
    """A model run on as much of its data as it allows. `example` is a point (p,) where it works.

    Every method takes points of shape (n, p) and returns tensors of shape (n, ...). `states`
    are draws of the enumerated sites that go with the points, from the method of that name.
    """

    @torch.no_grad()
    def __init__(self, program: Program, layout: Layout, example: Tensor) -> None:
        self.layout, self.example, self._audited = layout, example, set[tuple[str, ...]]()
        self._moved: set[str] | None = None
        program = replace(program, in_float64=layout.in_float64, dropped=layout.dropped)
        try:
            self.program = replace(program, data="all")
            self.visits = layout.visit(self.program, example)
        except (*MODEL_FAILURES, IndexError):  # the model may have its batch size built in
            self.visits = layout.visit(program, example)
            self.program = program.pinned(self.visits)
        layout.check_all_visited(self.visits)
        for visit in self.visits.values():  # one run gains nothing from a shortcut
            visit.dropped |= PLAIN
        self.enumerated = [n for n, visit in self.visits.items() if visit.role == "enumerated"]

    @cached_property
    def under_enumeration(self) -> dict[str, Visit]:
        with torch.no_grad(), seeded(0):
            return visit_enumerating(self.layout, self.program, self.example)

    def names(self, role: Role) -> list[str]:
        """Of the visible sites; none if they may depend on another guide's latent."""
        if has_hidden_latents(self.visits):
            return []
        return [n for n, visit in self.visits.items() if visit.role == role and not visit.is_hidden]

    @property
    def fixed_by_latents(self) -> list[str]:
        """The deterministic sites that do not plainly depend on an enumerated one."""
        return [name for name in self.names("deterministic") if not self._has_states(name)]

    def _has_states(self, name: str) -> bool:
        return bool(self.enumerated) and (
            _extent(self.visits[name]) != _extent(self.under_enumeration[name])
        )

    def fixed_support(self, site: Site) -> Support | None:
        """The support of all the site's rows, unless it has to be found draw by draw."""
        visit = self.visits[site.name]
        if site.is_dependent or visit.support is None or site.name in (self._moved or ()):
            return None
        for rows in visit.rows.values():
            dim = (rows.dim or 0) - site.event_dim
            bounds = [b for b in visit.support.bounds if isinstance(b, Tensor) and b.dim() >= -dim]
            if rows.dim is not None and any(bound.shape[dim] > 1 for bound in bounds):
                return None
        return visit.support

    def map(
        self,
        read: Callable[[dict[str, Visit]], dict[str, Tensor]],
        points: Tensor,
        states: Mapping[str, Tensor] | None = None,
        until: Sequence[str] = (),
    ) -> dict[str, Tensor]:
        """If `read` needs only some sites, no run goes on beyond those `until`."""
        states = states or {}
        self._audit(points, tuple(until))

        def one(point: Tensor, *own: Tensor) -> dict[str, Tensor]:
            given = dict(zip(states, own, strict=True))
            return read(self.layout.visit(self.program, point, states=given, until=until))

        examples = [self.example, *(values[0] for values in states.values())]
        return self.apply(one, [points, *states.values()], examples)

    def map_enumerating(
        self, read: Callable[[dict[str, Visit]], dict[str, Tensor]], points: Tensor
    ) -> dict[str, Tensor]:
        self._audit(points)

        def one(point: Tensor) -> dict[str, Tensor]:
            return read(visit_enumerating(self.layout, self.program, point))

        return self.apply(one, [points], [self.example], self.under_enumeration)

    def _audit(self, points: Tensor, until: tuple[str, ...] = ()) -> None:
        """Once, at the first draws that are read: it drops any shortcut that changes a site."""
        if self._audited & {(), until} or len(points) < 2:
            return
        drawn = {n: v.value for n, v in self.visits.items() if n not in self.layout.sites}

        def run(program: Program, point: Tensor) -> dict[str, Visit]:
            return self.layout.visit(program, point, Holding(drawn), until=until)

        self.program = faithful_program(self.program, run, [points[extreme_rows(points, _AUDITED)]])
        self._audited.add(until)

    @torch.no_grad()
    def apply(
        self,
        function: Callable[..., dict[str, Tensor]],
        inputs: Sequence[Tensor],
        examples: Sequence[Tensor],
        visits: Mapping[str, Visit] | None = None,
        *,
        strict: bool = False,
        program: Program | None = None,
    ) -> dict[str, Tensor]:
        """To each row of the inputs. `visits` are those of a run of the size that it makes."""
        may_batch = "batching" not in (program or self.program).dropped
        batched = Batched(
            function, *examples, randomness="different", strict=strict, may_batch=may_batch
        )
        chunk = chunk_size(2 * sum(map(_extent, (visits or self.visits).values())))
        size = len(inputs[0]) * sum(value.nbytes for value in batched.template.values())
        check_room(size, f"{len(inputs[0]):,} draws of these sites", "Lower num_samples")
        found = by_chunks(lambda *piece: list(batched(*piece).values()), chunk, *inputs)
        return dict(zip(batched.template, map(self.narrowed, found), strict=True))

    def narrowed(self, value: Tensor) -> Tensor:
        """In the user's dtype."""
        is_wide = self.layout.in_float64 and value.dtype == torch.float64
        return value.to(self.example.dtype) if is_wide else value

    def states(self, points: Tensor) -> dict[str, Tensor]:
        """A draw of the enumerated sites from their posterior, for the rows that are visited."""
        if not self.enumerated:
            return {}
        if has_hidden_latents(self.visits):
            raise ValueError(
                f"site {self.enumerated[0]!r} cannot be drawn, since poutine.block hides latent "
                "sites that it may depend on. Use a guide of the whole model."
            )
        found = self.map_enumerating(lambda run: draw_states(run, finite_terms(run)), points)
        return {n: v.reshape(len(v), *self.visits[n].value.shape) for n, v in found.items()}

    @torch.no_grad()
    def values(
        self,
        points: Tensor,
        *,
        deterministic: bool | Collection[str] = True,
        states: Mapping[str, Tensor] | None = None,
    ) -> dict[str, Tensor]:
        """Latent sites at full size and deterministic ones, or those named, in the model's order.

        Without `states`, the enumerated sites and those that plainly depend on them are left out.
        """
        values, wanted = dict(states or {}), self.names("deterministic") if deterministic else []
        wanted = [name for name in wanted if states or not self._has_states(name)]
        if isinstance(deterministic, Collection):
            wanted = [name for name in wanted if name in deterministic]
        for name in values:
            self._need_all_rows(name)
        if not states and self.enumerated and wanted:
            order = list(self.visits)
            # A sum over states does not show in a shape.
            if order.index(wanted[-1]) > order.index(self.enumerated[0]):
                states = self.states(points)
        if self._moved is None and len(points) > 1:
            self._moved = self._with_moving_bounds(points)
        for name, free in self.layout.split(points).items():
            support = self.fixed_support(self.layout.sites[name])
            if support is not None:
                values[name] = self.narrowed(support.constrain(free)[0]).contiguous()
                continue
            self._need_all_rows(name)
            wanted.append(name)
        if wanted:
            values |= self.map(
                lambda run: {n: run[n].value for n in wanted}, points, states, wanted
            )
        for name in values.keys() & {*self.enumerated, *(self.layout.sites.keys() & set(wanted))}:
            visit = self.visits[name]
            values[name] = visit.in_row_order(values[name], len(visit.fn.event_shape))
        return {name: values[name] for name in self.visits if name in values}

    def _with_moving_bounds(self, points: Tensor) -> set[str]:
        """A bound that a Python branch sets may move only where the posterior lies."""
        sites, found = [*self.layout.sites.values()][1:], set[str]()
        names = [s.name for s in sites if s.has_own_bounds and not (s.is_dependent or s.is_local)]
        for row in extreme_rows(points, 2 * _AUDITED) if names else ():
            with suppress(*MODEL_FAILURES), seeded(0):
                run = self.layout.visit(self.program, points[row], until=names)
                for name in names:
                    now, then = run[name], self.visits[name].support
                    if then and now.free is not None:
                        own = then.constrain(now.free)[0].to(now.value)
                        found |= set() if torch.allclose(own, now.value) else {name}
        return found

    def _need_all_rows(self, name: str) -> None:
        if skips_rows({name: self.visits[name]}):
            raise ValueError(
                f"site {name!r} has results only for all its rows at once. Pass the model "
                "arguments that cover every row."
            )

    @property
    def observed(self) -> dict[str, Visit]:
        return {n: v for n, v in self.visits.items() if v.role == "observed" and not v.is_hidden}

    def predictive(self, points: Tensor, states: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """A replicate of each observed site."""
        if not self.observed:
            return {}
        return self.map(lambda run: {n: replicate(run[n]) for n in self.observed}, points, states)

    @cached_property
    def picks_its_own_rows(self) -> bool:
        """Whether two runs of the model observe different rows, so that no two draws line up."""
        if not any(visit.rows for visit in self.observed.values()):
            return False
        with seeded(1):
            again = self.layout.visit(self.program, self.example)
        return any(
            name not in again or not torch.equal(rows.indices, again[name].rows[plate].indices)
            for name, visit in self.observed.items()
            for plate, rows in visit.rows.items()
        )

    @property
    def has_log_joint(self) -> bool:
        return not skips_rows(self.visits) and not has_hidden_latents(self.visits)

    def log_joint(self, draws: Tensor | None = None) -> LogJoint:
        """The log joint of the unconstrained coordinates; only if `has_log_joint`.

        With `draws` (n, p) it is put on a tape, if that agrees with Pyro at their extremes.
        """
        if draws is not None:
            with suppress(*FAULTS):
                taped = LogJoint(self.program, self.layout, self.example, is_fixed=True)
                if Audit(taped, draws[extreme_rows(draws, _AUDITED)], False).agrees(taped):
                    return taped
        return LogJoint(self.program, self.layout, self.example)

    def log_jacobian(self, points: Tensor) -> Tensor:
        """log |det T′|, which separates densities on the two scales."""
        return self.map(lambda visits: {"": _log_jacobian(visits)}, points)[""]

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
        found = self.apply(one, [flat], [example])
        return found["point"].view(*batch_shape, -1), found["log_jacobian"].view(batch_shape)

    def _flatten(self, values: Mapping[str, Tensor]) -> tuple[Tensor, torch.Size]:
        pieces = []
        for name, site in self.layout.sites.items():
            self._need_all_rows(name)
            if name not in values:
                raise ValueError(
                    f"no value for site {name!r}. Give all of {list(self.layout.sites)}."
                )
            value = tensor_of(values[name]).to(self.example)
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


def replicate(visit: Visit) -> Tensor:
    fn = visit.fn
    batch_shape = visit.value.shape[: visit.value.dim() - len(fn.event_shape)]
    drawn: Tensor = fn.expand(torch.broadcast_shapes(fn.batch_shape, batch_shape)).sample()
    return drawn
