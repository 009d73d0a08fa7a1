"""The first look at a model: its sites, and a point where it runs."""

import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pyro.distributions as dist
import torch
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.ops.tensor_utils import periodic_repeat
from pyro.poutine import Trace
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..family.arrays import tensor_of
from .batching import MODEL_FAILURES, quietly
from .constraints import has_own_bounds
from .layout import Layout, Site, choose_feasible, full_shape
from .parameters import Capture
from .probing import choose_among, probe
from .program import Program, Visit, base_distribution, subsampling_scale
from .ranges import ranges_of
from .shortcuts import PLAIN, Dropped
from .supports import Support
from .validation import Refusal, check_densities, check_ranges, checked_support

InitFn = Callable[[Any], Tensor | None]

_PRIOR_DRAWS = 15
_RANDOM_ATTEMPTS = 30


@dataclass
class Prototype:
    """A run of the model with a finite density.

    `guesses` has draws (m, *free shape) that hint at each site's range, for the rows visited.
    `given` has the unconstrained values, at full size, that came from the user's `init_loc_fn`.
    """

    program: Program
    layout: Layout
    visits: dict[str, Visit]
    guesses: dict[str, Tensor]
    given: dict[str, Tensor]
    has_parameters: bool = True
    # Whether any value in `given` is the user's own, and not from one of Pyro's general rules.
    is_placed: bool = False

    def without(self, dropped: Dropped) -> "Prototype":
        if dropped == self.program.dropped:
            return self
        layout = replace(self.layout, dropped=dropped & PLAIN)
        return replace(self, program=replace(self.program, dropped=dropped), layout=layout)

    def flat(self, pieces: Mapping[str, Tensor], *batch: int) -> Tensor:
        """Join per-site values from this run, which must have covered its layout."""
        columns = []
        for name, site in self.layout.sites.items():
            piece = pieces[name]
            if self.program.data != "batch":
                piece = self.visits[name].in_row_order(piece, site.free_event_dim)
            columns.append(piece.reshape(*batch, site.size))
        return torch.cat(columns, -1)

    def free(self, name: str) -> Tensor:
        free = self.visits[name].free
        assert free is not None
        return free.detach()

    @property
    def point(self) -> Tensor:
        """The unconstrained point of the run, which must have visited every row."""
        return self.flat({name: self.free(name) for name in self.layout.sites})

    @property
    def flat_guesses(self) -> Tensor:
        return self.flat(self.guesses, len(next(iter(self.guesses.values()))))

    @property
    def elements(self) -> float:
        """The numbers in all sites' values, were no plate subsampled."""
        return sum(visit.value.numel() * visit.plate_scale for visit in self.visits.values())

    @property
    def skipped_sites(self) -> float:
        """About how many more sites there would be, were no sequential plate subsampled."""
        stacks = (visit.message["cond_indep_stack"] for visit in self.visits.values())
        return sum(subsampling_scale(f for f in stack if not f.vectorized) - 1 for stack in stacks)

    @property
    def like(self) -> Tensor:
        """An empty tensor with the dtype and device of the latents."""
        pieces = [self.free(name).reshape(-1)[:0] for name in self.layout.sites]
        return torch.cat(pieces) if pieces else torch.empty(0)

    def trace(self) -> Trace:
        """The latent sites in the form of Pyro's `prototype_trace`."""
        trace = Trace()
        for name in self.layout.sites:
            fields = {k: self.visits[name].message[k] for k in _TRACE_FIELDS}
            trace.add_node(name, **fields, value=self.visits[name].value.detach())
        return trace


_TRACE_FIELDS = ("type", "name", "fn", "is_observed", "infer", "cond_indep_stack", "scale", "mask")


def read_model(
    program: Program, *, init_loc_fn: InitFn | None = None, with_hidden: bool = False
) -> Prototype:
    """Find the latent sites. `with_hidden` also takes those under `poutine.block`."""
    first_error: Exception | None = None
    # The prior's median is usually a fine point. Where it is not, try the origin, then anywhere.
    radii = [None, 0.0, *(2.0 ** (5 * n // _RANDOM_ATTEMPTS) for n in range(_RANDOM_ATTEMPTS))]
    for radius in radii:
        reader = _Reader(program, init_loc_fn, with_hidden, radius)
        try:
            with torch.no_grad():
                visits = program.run(reader.choose, reader.handlers)
                check_densities(visits, bool(reader.given))
            if not all(own.read(v).holds(v) for v in visits.values() for own in ranges_of(v)):
                _check_ranges(program, visits)
        except Refusal as refusal:
            raise ValueError(str(refusal)) from None
        except MODEL_FAILURES as error:
            first_error = first_error or error
            continue
        if program.data == "as written" and any(map(_skips_sites, visits.values())):
            whole = replace(program, data="all", indices={})
            return read_model(whole, init_loc_fn=init_loc_fn, with_hidden=with_hidden)
        program = program.pinned(visits)
        layout = _layout(program, visits, reader.guesses)
        found = reader.guesses, reader.given, reader.watch.has_seen, reader.is_placed
        return Prototype(program, layout, visits, *found)
    assert first_error is not None
    raise first_error


class NothingToFit(ValueError, RuntimeError):
    """Pyro's guides raise the second."""

    def __init__(self, *_: Any) -> None:  # Pyro's trace raises it again, with its own arguments
        super().__init__(
            "the model has no continuous latent site, so there is nothing to fit. Add a "
            "pyro.sample statement without obs=, or check what poutine.block and poutine.condition "
            "hide. For parameters or enumerated sites alone, use the guide, with SVI."
        )


def check_has_unknowns(prototype: Prototype) -> None:
    """An empty guide still lets SVI learn parameters, and enumerated sites be drawn."""
    capture = Capture()
    prototype.program.run(partial(choose_among, {}), [capture])
    if not capture.leaves and not prototype.layout.enumerated:
        raise NothingToFit


def _check_ranges(program: Program, visits: Mapping[str, Visit]) -> None:
    if any(v.role in ("latent", "enumerated") and v.free is None for v in visits.values()):
        return  # sites drawn from their priors may be at fault
    free = {n: v.free.clone().requires_grad_() for n, v in visits.items() if v.free is not None}
    with torch.enable_grad(), quietly():
        for visit in program.pinned(visits).run(partial(choose_among, free)).values():
            check_ranges(visit)


def _skips_sites(visit: Visit) -> bool:
    return visit.free is not None and any(
        rows.dim is None and rows.is_partial for rows in visit.rows.values()
    )


class _ParameterWatch(Messenger):
    has_seen = False

    def _pyro_param(self, msg: Any) -> None:
        self.has_seen = True


class _Reader:
    """Chooses a value for each latent as the model reaches it."""

    def __init__(
        self, program: Program, init_loc_fn: InitFn | None, with_hidden: bool, radius: float | None
    ) -> None:
        self.init_loc_fn, self.with_hidden, self.radius = init_loc_fn, with_hidden, radius
        self.guesses: dict[str, Tensor] = {}
        self.given: dict[str, Tensor] = {}
        self.is_placed = False
        # As a messenger, the user's function also reaches sites before `poutine.reparam` does.
        self.watch = _ParameterWatch()
        self.handlers = [self.watch, *([InitMessenger(self._ask_user)] if init_loc_fn else [])]
        inputs = [*program.args, *program.kwargs.values()]
        floats = [x for x in inputs if isinstance(x, Tensor) and x.is_floating_point()]
        self.like = floats[0] if floats else torch.empty(0)

    def _ask_user(self, message: Any) -> Tensor | None:
        assert self.init_loc_fn is not None
        if message["fn"].support.is_discrete:
            return None
        try:
            value = self.init_loc_fn(message)
        except NotImplementedError:  # Pyro's strategies sample, which improper priors cannot
            return None
        self.is_placed |= value is not None and getattr(value, "_pyro_custom_init", True)
        return value

    def choose(self, visit: Visit) -> None:
        if visit.is_hidden and not self.with_hidden:
            return choose_feasible(visit, torch.zeros)
        try:
            support = checked_support(visit)
        except Refusal:
            if visit.is_hidden:
                return None
            raise
        shape = visit.fn.batch_shape + visit.fn.event_shape
        guesses = self.guesses[visit.name] = self._guesses(visit, support, shape)
        if visit.message["value"] is not None:
            free, self.given[visit.name] = _unconstrain_given(visit, support, guesses)
        elif self.radius is None:
            free = guesses.median(0).values
        else:
            free = torch.empty_like(guesses[0]).uniform_(-1, 1) * self.radius
        visit.take(support, free)
        self.like = free

    def _guesses(self, visit: Visit, support: Support, shape: torch.Size) -> Tensor:
        like = next((b for b in support.bounds if isinstance(b, Tensor)), self.like)
        free_shape = (_PRIOR_DRAWS, *support.free_shape(shape))
        draws = like.new_empty(0) if like.is_floating_point() else self.like.new_empty(0)
        if not isinstance(base_distribution(visit.fn), dist.ImproperUniform):
            with suppress(*MODEL_FAILURES), warnings.catch_warnings():  # it may have no sampler
                warnings.simplefilter("ignore")
                draws = support.unconstrain(visit.fn.sample((_PRIOR_DRAWS,)))
        plain = torch.linspace(-1.7, 1.7, _PRIOR_DRAWS).to(draws)
        plain = plain[torch.rand(free_shape, device=draws.device).argsort(0)]
        if draws.shape != free_shape:
            return plain
        return torch.where(draws.isfinite(), draws, plain)


def _unconstrain_given(visit: Visit, support: Support, like: Tensor) -> tuple[Tensor, Tensor]:
    """The user's value for the visited rows and for all rows; it may be given for either."""
    value = tensor_of(visit.message["value"]).detach().to(like)
    shape, whole = full_shape(visit, "batch"), full_shape(visit, "as written")
    while value.dim() > len(whole) and len(value) == 1:  # as a draw of one particle has
        value = value[0]
    is_whole = value.shape == whole and bool(visit.rows)
    try:
        visited = visit.select_rows(value, len(visit.fn.event_shape)) if is_whole else value
        free = support.unconstrain(visited.expand(shape)).clone()
    except RuntimeError:
        raise Refusal(
            f"init_loc_fn gave site {visit.name!r} a value of shape {tuple(value.shape)}. "
            f"Give one of shape {tuple(whole)}."
        ) from None
    if not free.isfinite().all():
        raise Refusal(
            f"init_loc_fn gave site {visit.name!r} a value that is not strictly inside its "
            f"support, {support.label}. Give one that is."
        )
    if is_whole and all(tensor_of(bound).numel() == 1 for bound in support.bounds):
        return free, support.unconstrain(value)
    everywhere = free
    for dim, size in enumerate(support.free_shape(whole)):
        everywhere = periodic_repeat(everywhere, size, dim) if size else everywhere
    return free, everywhere


def _layout(program: Program, visits: Mapping[str, Visit], guesses: Mapping[str, Tensor]) -> Layout:
    latents = {name: visit for name, visit in visits.items() if visit.free is not None}
    dependent, padded = probe(program, visits, guesses)
    sites = []
    for name, visit in latents.items():
        support, shape = visit.support, full_shape(visit, program.data)
        assert support is not None
        frames = visit.frames
        rows = [r for r in visit.rows.values() if r.dim is not None and program.data != "batch"]
        site = Site(
            name=name,
            shape=tuple(shape),
            free_shape=tuple(support.free_shape(shape)),
            event_dim=len(visit.fn.event_shape),
            kind=support.kind,
            label=support.label,
            plates=tuple((frame.name, frame.dim) for frame in frames),
            is_local=any(r.is_partial or r.is_explicit for r in rows),
            is_dependent=name in dependent,
            is_padded=name in padded,
            support=support,
            has_own_bounds=has_own_bounds(visit.fn),
        )
        sites.append(site)
    dims = [f.dim for v in visits.values() for f in v.frames]
    return Layout(
        {site.name: site for site in sorted(sites, key=lambda site: site.is_local)},
        observed=frozenset(name for name, v in visits.items() if v.message["is_observed"]),
        enumerated=frozenset(name for name, v in visits.items() if v.role == "enumerated"),
        plate_nesting=-min(dims, default=0),
        in_float64=program.in_float64,
        dropped=program.dropped & PLAIN,
    )
