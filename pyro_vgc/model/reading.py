"""Reading a model once: its layout, its log density, and where a search should start."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from pyro.distributions.util import is_validation_enabled
from torch import Tensor

from ..density.budget import Budget
from ..density.slices import Region
from ..density.target import Target
from ..density.trust import TrustRegion
from ..optimize.gaussian import DENSE_LIMIT, LOW_EFFORT, plausible_range
from ..randomness import aside, seeded
from . import density
from .audit import Audit, first_points, telling_points
from .batching import MODEL_FAILURES
from .circles import find_turns, with_turns
from .discrete import check_enumerable
from .hyperparameters import find_hyperparameters
from .layout import Layout
from .log_joint import LogJoint
from .parameters import ModelParameters
from .program import Program, has_hidden_latents, skips_rows
from .prototype import InitFn, Prototype, read_model
from .readout import Readout
from .shortcuts import FAULTS, VALIDATED, Dropped, is_in_shortcut, plainer_than

# Up to this many numbers per draw, Python's overhead outweighs the cost of more draws.
_CHEAP_ELEMENTS, _QUICK_OPERATIONS = 4000, 150
# The numbers that one Newton step of all starts may touch: about as slow as that overhead.
_SEARCH_ELEMENTS = 5_000_000
# The most batches that are compared with a run on all rows.
_BATCHES = 16


@dataclass(frozen=True)
class Reading:
    """`prototype` is the model as written. `joint` is over `view`, the model made one density.

    `target` is that density, or its share about one mode.
    """

    prototype: Prototype
    view: Prototype
    joint: LogJoint
    target: Target
    parameters: list[Tensor]
    # False if the user has turned Pyro's validation off, or it objects to what a mask hides.
    is_validated: bool = False

    @property
    def is_cheap(self) -> bool:
        return not self.target.why_slow and self.target.elements <= _CHEAP_ELEMENTS

    @property
    def is_quick(self) -> bool:
        """Whether a Laplace approximation at some dozens of nodes takes only a moment."""
        return self.is_cheap and self.target.operations <= _QUICK_OPERATIONS

    @property
    def effort(self) -> float:
        """The share of the usual draws that an optimiser of the ELBO gets."""
        return 1.0 if self.is_cheap else LOW_EFFORT

    @property
    def obstacle(self) -> tuple[str, str] | None:
        """Why the target is not the whole posterior, and the remedy."""
        if any(self.view.visits[name].is_hidden for name in self.view.layout.sites):
            return "poutine.block hides latent sites", "Fit the whole model"
        if self.view.program.data == "batch":
            return "the model sees one minibatch at a time", "Run it on all its rows"
        if self.joint.is_random:
            return "the model changes from run to run", "Make its randomness latent sites"
        return None

    @cached_property
    def readout(self) -> Readout:
        with seeded(0):  # the model may draw discrete sites
            return Readout(self.view.program, self.prototype.layout, self.view.point)

    @cached_property
    def region(self) -> Region:
        return Region(self.view.point, search_points(self.view, 1)[1], self.view.flat_guesses)

    @cached_property
    def hyperparameters(self) -> tuple[str, ...]:
        return find_hyperparameters(self.joint, self.view.point, with_rates=self.is_quick)

    def without(self, dropped: Dropped) -> "Reading":
        """The whole density again, without these shortcuts."""
        prototype, view = (each.without(dropped) for each in (self.prototype, self.view))
        joint = _log_joint(view, self.joint.tape is not None, lambda _: self.joint.budget)
        return replace(self, prototype=prototype, view=view, joint=joint, target=joint)

    @property
    def plainer(self) -> list[Dropped]:
        """What it can still do without, from the least to the most."""
        found = plainer_than(self.view.program.dropped)
        return [each for each in found if self.is_validated or each != VALIDATED]

    def audited(self, audit: Audit) -> "Reading":
        """Itself if its density is Pyro's, and otherwise the quickest reading that has that."""
        with suppress(*FAULTS):
            if not self.plainer or audit.agrees(self.joint):
                return self
        for dropped in self.plainer[:-1]:
            with suppress(*FAULTS):
                if audit.agrees((other := self.without(dropped)).joint):
                    return other
        return self.without(self.plainer[-1])

    def audited_at(self, draws: Tensor, count: int) -> "Reading":
        """The same, at about `count` of some draws (n, p) of the posterior."""
        if self.obstacle or not self.plainer:
            return self
        points = telling_points(self.joint, draws.to(self.view.point), count)
        return self.audited(Audit(self.joint, points, self.is_validated))

    def search_count(self, most: int) -> int:
        """How many starts cost little more than one: a Newton step takes p draws for each."""
        size = self.view.layout.size
        work = (3 * size + 13) * (self.target.elements + 30 * size)
        return max(2, min(most, _SEARCH_ELEMENTS // work))


def read_density(
    prototype: Prototype,
    init_loc_fn: InitFn | None,
    max_elements: float,
    parameters: ModelParameters | None = None,
) -> Reading:
    """`parameters`, which must be active, takes charge of the model's own."""
    return read_view(prototype, fixed_view(prototype, init_loc_fn, max_elements), parameters)


def read_view(
    prototype: Prototype,
    view: Prototype,
    parameters: ModelParameters | None = None,
    budget_for: Callable[[Target], Budget] | None = None,
) -> Reading:
    """Without any shortcut that fails, or that differs from Pyro at a first few points."""
    if parameters is not None and view.has_parameters:
        parameters.find(partial(view.layout.visit, view.program, view.point))
    errors: list[Exception] = []
    for dropped in (own := view.program.dropped, *plainer_than(own)):
        try:
            reading = _read(
                prototype.without(dropped), view.without(dropped), parameters, budget_for
            )
        except FAULTS as error:
            if not is_in_shortcut(error):
                raise
            errors.append(error)
        else:
            return reading if reading.obstacle else _audited_early(reading)
    raise errors[0]


def _audited_early(reading: Reading) -> Reading:
    points = first_points(reading.view.point, reading.view.flat_guesses)
    audit = Audit(reading.joint, points, is_validation_enabled())
    if audit.is_validated and not audit.plain[0].isfinite():
        audit = Audit(reading.joint, points, False)
    return replace(reading, is_validated=audit.is_validated).audited(audit)


def _read(
    prototype: Prototype,
    view: Prototype,
    parameters: ModelParameters | None,
    budget_for: Callable[[Target], Budget] | None,
) -> Reading:
    is_fixed = parameters is not None and not parameters.tensors
    target = _log_joint(view, is_fixed, budget_for)
    if view.layout.enumerated and not target.is_random:
        with aside():
            check_enumerable(view.layout, view.program, view.point)
    if turns := find_turns(view, prototype.layout, target, partial(search_points, view, 2)):
        prototype, view = with_turns(prototype, turns), with_turns(view, turns)
        budget = target.budget
        target = _log_joint(view, is_fixed, lambda _: budget)
    return Reading(prototype, view, target, target, parameters.tensors if parameters else [])


def _log_joint(
    view: Prototype, is_fixed: bool, budget_for: Callable[[Target], Budget] | None
) -> LogJoint:
    point, scale = search_points(view, 1)
    trust = TrustRegion(point[0], scale)
    return LogJoint(view.program, view.layout, point[0], trust, is_fixed, budget_for)


def fixed_view(prototype: Prototype, init_loc_fn: InitFn | None, max_elements: float) -> Prototype:
    """The model as one fixed density: on all its data if they are few enough, else on one batch.

    Latents that `poutine.block` leaves to other guides are included, since ours depend on them.
    """
    visits, program = prototype.visits, prototype.program
    if not skips_rows(visits) and not has_hidden_latents(visits):
        return prototype
    if prototype.elements <= max_elements or not skips_rows(visits) or program.data == "all":
        try:
            whole = replace(program, data="all", indices={})
            view = read_model(whole, init_loc_fn=init_loc_fn, with_hidden=True)
            if not skips_rows(view.visits) and _is_what_batches_estimate(prototype, view):
                return view
        except (*MODEL_FAILURES, IndexError):  # the model may have its batch size built in
            pass
    return read_model(replace(program, data="batch"), init_loc_fn=init_loc_fn, with_hidden=True)


@torch.no_grad()
def _is_what_batches_estimate(prototype: Prototype, view: Prototype) -> bool:
    """Not if a site outside the plates has a batch's scale written into it."""
    outside = [n for n, v in prototype.visits.items() if not v.rows and not v.is_record]
    if not skips_rows(prototype.visits) or has_hidden_latents(view.visits) or not outside:
        return True

    def totals(program: Program) -> list[float]:
        with seeded(len(found)):
            visits = view.layout.visit(program, view.point + 0.01, states=states)
        return [float(density.total_log_prob(visits[name])) for name in outside]

    found: list[list[float]] = []
    states = {n: v.value for n, v in view.visits.items() if v.role == "enumerated" and n in outside}
    whole, batch = np.array(totals(view.program)), replace(prototype.program, indices={})
    for _ in range(_BATCHES):
        found.append(totals(batch))
        gaps, error = np.abs(np.mean(found, 0) - whole), np.std(found, 0) / len(found) ** 0.5
        if not (gaps > 0.1 * np.abs(whole) + 0.01).any():
            return True
    return not (gaps > 0.1 * np.abs(whole) + 0.01 + 6 * error).any()


def search_points(view: Prototype, count: int) -> tuple[Tensor, Tensor]:
    """Up to `count` points (m, p) to search from, and each coordinate's plausible range (p,)."""
    guesses = view.flat_guesses
    point, scale = view.point, plausible_range(guesses)
    is_real = view.layout.is_real.to(point.device)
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


def carried_over(points: Tensor, layout: Layout, view: Prototype) -> Tensor:
    """Points (n, p) of another layout, in the view's. Changed sites have the prior's centre."""
    found, pieces = view.point.repeat(len(points), 1), layout.split(points)
    now, then = (
        {name: (site.free_shape, site.kind, site.turns) for name, site in own.sites.items()}
        for own in (view.layout, layout)
    )
    for name, form in now.items():
        if then.get(name) == form:
            found[:, view.layout.spans[name]] = pieces[name].reshape(len(points), -1).to(found)
    return found
