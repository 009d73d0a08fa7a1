"""Where each latent site lives in the flat vector of unconstrained coordinates."""

import itertools
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import pyro
import torch
from torch import Tensor

from ..family import normal
from ..family.arrays import tensor_of
from .constraints import latent_support
from .program import Program, Visit, base_distribution
from .shortcuts import NONE, Dropped
from .supports import Circle, Interval, Support, restore_support


class StructureError(ValueError):
    """The model's latent sites are not those that the guide was built for."""


@dataclass(frozen=True)
class Site:
    """A latent site at its full size, however few of its rows a step visits."""

    name: str
    shape: tuple[int, ...]
    free_shape: tuple[int, ...]
    event_dim: int
    kind: str
    label: str
    # Name and dimension of each vectorised plate around it.
    plates: tuple[tuple[str, int], ...]
    # In a subsampled plate, and so outside the shared copula.
    is_local: bool = False
    # Its support moves with another latent or a parameter.
    is_dependent: bool = False
    # Its masked entries enter no density, as with padding or `obs_mask`.
    is_padded: bool = False
    # For each angle of a circular site, how far its cut has been moved; None if no cut has.
    turns: tuple[float, ...] | None = None
    # As first seen; None if only the model can give it.
    support: Support | None = field(default=None, compare=False)
    # Its bounds are arguments of its distribution, so other data may move them.
    has_own_bounds: bool = field(default=False, compare=False)

    @property
    def size(self) -> int:
        return math.prod(self.free_shape)

    @property
    def free_event_dim(self) -> int:
        return self.event_dim + len(self.free_shape) - len(self.shape)

    @property
    def is_exact(self) -> bool:
        """Whether each value is a fixed increasing function of one coordinate."""
        return self.kind != "other" and not self.is_dependent

    def turned(self, support: Support) -> Support:
        """The support, with its circle cut where this site's is."""
        if self.turns is None or not isinstance(support, Interval):
            return support
        turn = torch.tensor(self.turns, dtype=torch.float64, device="cpu").view(self.shape)
        return Circle(support.lower, support.upper, turn)

    def log_jacobian(self, visit: Visit, free: Tensor, log_jacobian: Tensor) -> Tensor:
        """log |det T′| for each batch element, given that of each of the support's events."""
        assert visit.support is not None
        total = sum_rightmost(log_jacobian, self.event_dim - visit.support.event_dim)
        if not self.is_padded or visit.message["mask"] is None:
            return total
        # Nothing else holds these entries in place, so give them a standard normal density.
        stand_in = sum_rightmost(normal.log_pdf(free), self.free_event_dim)
        return torch.where(tensor_of(visit.message["mask"]).to(total.device), total, stand_in)


def sum_rightmost(value: Tensor, dims: int) -> Tensor:
    return value.sum(tuple(range(-dims, 0))) if dims > 0 else value


def labels_of(name: str, shape: Sequence[int]) -> list[str]:
    """`beta[0]`, `beta[1]`, ... in row-major order; a scalar keeps its bare name."""
    indices = itertools.product(*map(range, shape))
    return [f"{name}[{', '.join(map(str, index))}]" if index else name for index in indices]


def full_shape(visit: Visit, data: str) -> torch.Size:
    """The site's shape with every subsampled plate at its full size."""
    shape = list(visit.fn.batch_shape + visit.fn.event_shape)
    for rows in visit.rows.values():
        if rows.dim is not None and data != "batch":
            shape[rows.dim - len(visit.fn.event_shape)] = rows.size
    return torch.Size(shape)


@dataclass(frozen=True)
class Layout:
    """A model's latent sites: those that share the copula first, then the subsampled ones."""

    sites: Mapping[str, Site]
    # Observed when first seen. They turn latent in prediction, where the guide leaves them alone.
    observed: frozenset[str]
    enumerated: frozenset[str]
    plate_nesting: int
    # The sites that the others are drawn given; None unless the copula is conditional.
    hyperparameters: tuple[str, ...] | None = None
    # None unless the copula is a mixture.
    components: int | None = None
    # Whether the model is run in float64, though its tensors and the draws are float32.
    in_float64: bool = False
    # Whether the family has the margins and the rank that keep a large guide's steps cheap.
    is_light: bool = False
    # The shortcuts that gave another density than Pyro does.
    dropped: Dropped = NONE
    # Whether supports are taken as first seen, because the model has since been changed.
    is_frozen: bool = False

    @property
    def choices(self) -> dict[str, Any]:
        """What was chosen from the posterior, and so is saved with the parameters. Plain JSON."""
        turns = {name: site.turns for name, site in self.sites.items() if site.turns}
        found: dict[str, Any] = {
            "hyperparameters": self.hyperparameters,
            "components": self.components,
        }
        found |= {"turns": turns or None, "in_float64": self.in_float64 or None}
        found |= {"is_light": self.is_light or None, "dropped": sorted(self.dropped) or None}
        return {key: value for key, value in found.items() if value is not None}

    def with_choices(self, choices: Mapping[str, Any]) -> "Layout":
        hyper, turns = choices.get("hyperparameters"), choices.get("turns", {})
        sites = {
            name: replace(site, turns=tuple(turns[name]) if name in turns else None)
            for name, site in self.sites.items()
        }
        hyper = None if hyper is None else tuple(hyper)
        return replace(
            self,
            sites=sites,
            hyperparameters=hyper,
            components=choices.get("components"),
            in_float64=choices.get("in_float64", False),
            is_light=choices.get("is_light", False),
            dropped=frozenset(choices.get("dropped", ())),
        )

    @cached_property
    def sizes(self) -> list[int]:
        return [site.size for site in self.sites.values()]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    @property
    def shared_size(self) -> int:
        return sum(site.size for site in self.sites.values() if not site.is_local)

    @cached_property
    def spans(self) -> dict[str, slice]:
        ends = itertools.accumulate(self.sizes)
        return {n: slice(e - s, e) for n, s, e in zip(self.sites, self.sizes, ends, strict=True)}

    @property
    def is_real(self) -> Tensor:
        """For each coordinate, whether its site's support is the whole line."""
        kinds = torch.tensor(
            [site.kind == "real" for site in self.sites.values()], dtype=torch.bool
        )
        return kinds.repeat_interleave(torch.tensor(self.sizes, dtype=torch.long))

    @property
    def labels(self) -> list[str]:
        """A name for each coordinate. Those that are not the site's own entries carry a `~`."""
        return [
            label
            for name, site in self.sites.items()
            for label in labels_of(name + "~" * (site.kind == "other"), site.free_shape)
        ]

    def with_local(self, plate: str | None) -> "Layout":
        """The layout in which the sites of this plate leave the shared copula."""
        sites = [
            replace(site, is_local=site.is_local or plate in dict(site.plates))
            for site in self.sites.values()
        ]
        return replace(self, sites={s.name: s for s in sorted(sites, key=lambda s: s.is_local)})

    def columns(self, names: Iterable[str]) -> Tensor:
        spans = [torch.arange(self.spans[n].start, self.spans[n].stop, device="cpu") for n in names]
        return torch.cat([torch.arange(0, device="cpu"), *spans])

    def sites_at(self, columns: Tensor) -> list[str]:
        """The names of the sites that own these coordinates, in order and each once."""
        ends = torch.tensor(self.sizes, device="cpu").cumsum(0)
        owners = torch.bucketize(columns.cpu().contiguous(), ends, right=True)
        names = list(self.sites)
        return [names[owner] for owner in dict.fromkeys(owners.tolist())]

    def worst_sites(self, badness: Tensor) -> list[str]:
        """The sites with coordinates at least half as bad as the worst, the worst first."""
        badness = badness.nan_to_num(torch.inf)
        ranked = badness.argsort(descending=True)
        return self.sites_at(ranked[badness[ranked] >= badness.max() / 2])

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """(..., p) -> {site: (..., *free_shape)}."""
        pieces = zip(self.sites.values(), flat.split(self.sizes or 1, -1), strict=bool(self.sites))
        return {s.name: piece.reshape(flat.shape[:-1] + s.free_shape) for s, piece in pieces}

    def chooser(
        self,
        program: Program,
        free_of: Callable[[Site, Visit], Tensor],
        *,
        allow_new: bool = False,
        check_shapes: bool = True,
    ) -> Callable[[Visit], None]:
        """Give each latent the unconstrained value `free_of` returns for the rows it visits."""

        def choose(visit: Visit) -> None:
            site = self.sites.get(visit.name)
            if site is None:
                if visit.is_hidden:
                    choose_feasible(visit, torch.zeros)
                elif not allow_new and visit.name not in self.observed:
                    raise StructureError(
                        f"latent site {visit.name!r} was not there when the guide first saw the "
                        "model. Make the model visit the same latent sites on every call, or "
                        "build a new guide."
                    )
                return
            support = latent_support(visit.fn, None if site.is_dependent else site.kind)
            if self.is_frozen and site.support and not (site.is_dependent or site.is_local):
                support = site.support
            support = site.turned(support)
            if check_shapes:
                _check_unchanged(site, full_shape(visit, program.data), support)
            free = free_of(site, visit)
            visit.take(support, free.double() if program.in_float64 else free)

        return choose

    def visit(
        self,
        program: Program,
        point: Tensor | Mapping[str, Tensor],
        *handlers: Any,
        states: Mapping[str, Tensor] | None = None,
        until: Collection[str] = (),
        **options: bool,
    ) -> dict[str, Visit]:
        """Run the program at one point: of shape (p,), or by site.

        `states` has values of the enumerated sites, for the rows that the program visits.
        """
        pieces = self.split(point) if isinstance(point, Tensor) else point

        def free_of(site: Site, visit: Visit) -> Tensor:
            piece = pieces[site.name]
            return (
                piece if program.data == "batch" else visit.select_rows(piece, site.free_event_dim)
            )

        def take_state(visit: Visit) -> None:
            if states and visit.name in states:
                shape = visit.fn.batch_shape + visit.fn.event_shape
                visit.message["value"] = states[visit.name].reshape(shape)

        return program.run(self.chooser(program, free_of, **options), handlers, take_state, until)

    def check_all_visited(self, visits: Mapping[str, Visit]) -> None:
        missing = [n for n in self.sites if n not in visits or visits[n].free is None]
        # A subsampled sequential plate skips sites by design.
        if missing and not any(r.dim is None for v in visits.values() for r in v.rows.values()):
            raise StructureError(
                f"latent site {missing[0]!r} is no longer sampled by the model. Make the model "
                "visit the same latent sites on every call, or build a new guide."
            )

    def to_json(self) -> dict[str, Any]:
        sites = []
        for site in self.sites.values():
            bounds = site.support.bounds if site.support else ()
            listed = [b.tolist() if isinstance(b, Tensor) else b for b in bounds]
            fields = {k: v for k, v in vars(site).items() if k not in ("support", "turns")}
            sites.append({**fields, "bounds": listed})
        return {
            "sites": sites,
            "observed": sorted(self.observed),
            "enumerated": sorted(self.enumerated),
            "plate_nesting": self.plate_nesting,
            **self.choices,
        }

    @classmethod
    def from_json(cls, data: Mapping[str, Any], like: Tensor) -> "Layout":
        sites = {}
        for stored in data["sites"]:
            fields = dict(stored)
            bounds = [
                like.new_tensor(b) if isinstance(b, list) else b for b in fields.pop("bounds")
            ]
            fields.update({key: tuple(fields[key]) for key in ("shape", "free_shape")})
            fields["plates"] = tuple(map(tuple, fields["plates"]))
            fields.setdefault("has_own_bounds", bool(bounds))
            support = restore_support(fields["kind"], fields["label"], bounds)
            sites[fields["name"]] = Site(**fields, support=support)
        observed, enumerated = frozenset(data["observed"]), frozenset(data["enumerated"])
        return cls(sites, observed, enumerated, data["plate_nesting"]).with_choices(data)


def choose_feasible(visit: Visit, make: Callable[..., Tensor]) -> None:
    """Give a latent that belongs to another guide some value; its prior may have no sampler."""
    if isinstance(base_distribution(visit.fn), pyro.distributions.ImproperUniform):
        support = latent_support(visit.fn)
        shape = support.free_shape(visit.fn.batch_shape + visit.fn.event_shape)
        visit.message["value"] = support.constrain(make(shape))[0]


def _check_unchanged(site: Site, shape: torch.Size, support: Support) -> None:
    if shape != site.shape:
        raise StructureError(
            f"latent site {site.name!r} changed shape from {site.shape} to {tuple(shape)}. For "
            "minibatches use pyro.plate(name, full_size, subsample=indices); for other data, "
            "build a new guide."
        )
    if support.kind != site.kind and not (site.is_dependent and support.event_dim == 0):
        raise StructureError(
            f"latent site {site.name!r} changed support from {site.label} to {support.label}. "
            "Build a new guide for the changed model."
        )
