"""The model's log joint over unconstrained coordinates, for whole batches of points."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..density.budget import Budget
from ..density.tapes.density import TapedDensity, derivatives
from ..density.target import Target
from ..density.trust import TrustRegion
from ..family.arrays import tensor_of
from ..family.normal import widest_dtype
from ..randomness import generator_state, seeded
from . import density
from .batching import MODEL_FAILURES, Batched, quietly
from .enumeration import summed_out, visit_enumerating
from .layout import Layout
from .leniency import leniently
from .program import Program, Visit
from .ranges import Range, ranges_of
from .shortcuts import PLAIN, VALIDATED
from .supports import is_batched
from .validation import first_fault

# Runs that must agree, of a model that draws random numbers: they may be only initial values.
_REPEATS = 12


class LogJoint(Target):
    """log p(T(y), data) + log |det T′(y)| for points of shape (n, p), in float64.

    A model that cannot be batched may take any time, so it is run only within `trust`. One that
    `is_fixed`, with no parameters to learn, is recorded at once. `budget_for` is asked as soon as
    the cost of a run is known.
    """

    def __init__(
        self,
        program: Program,
        layout: Layout,
        example: Tensor,
        trust: TrustRegion | None = None,
        is_fixed: bool = False,
        budget_for: Callable[[Target], Budget] | None = None,
    ) -> None:
        self.layout, self.example, self.validates = layout, example, "validation" in program.dropped
        self.program = program = replace(program, dropped=program.dropped & PLAIN)
        state = generator_state()
        visits, total, sizes = self._first_run(example)
        super().__init__(self._of_points, sum(sizes), len(sizes))
        if budget_for is not None:
            self.budget = budget_for(self)
        self.ranges = self._ranges(visits)
        has_drawn, self.is_random = state != generator_state(), False
        may_record = is_fixed and not has_drawn and "tapes" not in program.dropped
        if not (may_record and self._record_if_it_gives(total)):
            self.is_random = self._varies(example, total, has_drawn)
        self.trust = trust if self.why_slow else None
        if 0 < int((is_real := layout.is_real.to(example.device)).sum()) < layout.size:
            self.locations = is_real
        self.needs_differences = bool(
            self.lacks_derivative or (self.why_slow and not self.gradient_is_right(example))
        )

    @cached_property
    def batched(self) -> Batched:
        return Batched(self._at, self.example, may_batch="batching" not in self.program.dropped)

    def _record_if_it_gives(self, total: Tensor) -> bool:
        """A tape shows at once that the model can be batched, and that its runs are alike."""
        with suppress(Exception), quietly():  # whatever vmap cannot do as it is, `Batched` sees to
            tape = TapedDensity.of_values(self._vectorised, self.example)
            if tape and _is_same(total, tape.found(self.example[None], 0)[0]):
                self.tape = tape
        return self.tape is not None

    def _vectorised(self, points: Tensor) -> Tensor:
        values: Tensor = torch.func.vmap(self._at, randomness="same")(points)["log_joint"]
        return values

    @property
    def why_slow(self) -> str | None:
        return None if self.tape else self.batched.why_slow

    def _first_run(self, example: Tensor) -> tuple[dict[str, Visit], Tensor, list[int]]:
        """A run with gradients, its density, and the sizes of what one draw keeps alive."""
        sizes = []

        def count(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel() * tensor.requires_grad)
            return tensor.detach()

        counting = torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor)
        with torch.enable_grad(), counting, quietly():
            point = example.clone().requires_grad_()
            visits = visit_enumerating(self.layout, self.program, point)
            # A block that hides latents splits a model among guides, and its data still count.
            self.counts_hidden = any(
                v.is_hidden and not v.message["is_observed"] for v in visits.values()
            )
            total = self._total(visits)
            self.lacks_derivative = _missing_derivative(total, point)
        return visits, total.detach(), sizes + [visit.value.numel() for visit in visits.values()]

    @torch.enable_grad()
    def _ranges(self, visits: Mapping[str, Visit]) -> dict[Range, bool]:
        """Those that a run could leave, and whether gradients already show that it can."""
        found = {}
        for visit in visits.values():
            for own in ranges_of(visit) if self.counts_hidden or not visit.is_hidden else ():
                bounded = own.read(visit)
                moves = any(tensor.requires_grad for tensor in bounded.tensors)
                if moves or bounded.holds(visit):
                    found[own] = moves
        return found

    @torch.no_grad()
    def _varies(self, example: Tensor, total: Tensor, has_drawn: bool) -> bool:
        """Whether runs differ. A model may also keep state, such as an iterator over batches."""

        def at(point: Tensor) -> Tensor:
            return self._total(visit_enumerating(self.layout, self.program, point))

        if not has_drawn:
            return not _is_same(total, at(example))
        with suppress(*MODEL_FAILURES):
            # At the example, noise may be multiplied by 0.
            point = example + 0.05 * torch.arange(1, 1 + len(example)).to(example).sin()
            first = at(point)
            return any(not torch.equal(first, at(point)) for _ in range(_REPEATS))
        return True

    def _of_points(self, points: Tensor) -> Tensor:
        if self.trust is None:
            return self.batched(points)["log_joint"]
        with quietly():
            return torch.stack([self.trust.evaluate(self._of_point, point) for point in points])

    def _of_point(self, point: Tensor) -> Tensor:
        return self.batched.one(point)["log_joint"]

    def _at(self, point: Tensor) -> dict[str, Tensor]:
        program = replace(self.program, dropped=VALIDATED) if self.validates else self.program
        return {"log_joint": self._run(program, point)}

    def _run(self, program: Program, point: Tensor) -> Tensor:
        if "validation" not in program.dropped:
            return self._within_ranges(program, point)
        try:
            return leniently(lambda: self._within_ranges(program, point))
        except ValueError as error:
            if "within the support" in str(error):
                return point.new_full((), -torch.inf, dtype=widest_dtype(point.device))
            raise

    def _within_ranges(self, program: Program, point: Tensor) -> Tensor:
        with seeded(0) if self.is_random else nullcontext():
            visits = visit_enumerating(self.layout, program, point)
        self.layout.check_all_visited(visits)
        value, checks = self._total(visits), []
        for own, moves in self.ranges.items():
            with suppress(LookupError, AttributeError):  # a branch may take another distribution
                bounded = own.read(visit := visits[own.site])
                if moves or not is_batched(point) or any(map(is_batched, bounded.tensors)):
                    checks.append(bounded.holds(visit))
        value = torch.where(value < torch.inf, value, torch.nan)  # no chain could leave +inf
        return torch.where(torch.stack(checks).all(), value, -torch.inf) if checks else value

    @torch.no_grad()
    def plainly(self, points: Tensor, is_validated: bool, in_float64: bool = False) -> Tensor:
        """As Pyro finds it, by one run for each of a few points (n, p). NaN where that fails."""
        program = replace(
            self.program,
            dropped=VALIDATED if is_validated else PLAIN,
            in_float64=in_float64 or self.program.in_float64,
        )
        found = points.new_full((len(points),), torch.nan, dtype=widest_dtype(points.device))
        for row, point in enumerate(points):
            with suppress(*MODEL_FAILURES), quietly():
                found[row] = self._run(program, point)
        return found

    @torch.no_grad()
    def fault_among(self, points: Tensor) -> tuple[str, str] | None:
        """As `first_fault`, at the first of a few points (n, p) that has one."""
        for point in points:
            with suppress(*MODEL_FAILURES), quietly():
                if fault := first_fault(self.layout.visit(self.program, point)):
                    return fault
        return None

    @torch.no_grad()
    def every_way(self, points: Tensor) -> list[Tensor]:
        """By each of the ways in which it is found for a fit, and at no cost to the budget."""
        if not self.tape:
            return [self.batched(points)["log_joint"]]
        try:
            return [own.giving(0)(points)[0] for own in (self.tape.values, self.tape.both) if own]
        except RuntimeError:  # as `Target` does
            return [self.batched(points)["log_joint"]]

    def of_sites(self, free: Mapping[str, Tensor]) -> Tensor:
        """At one point, given by site."""
        with quietly():
            return self._total(visit_enumerating(self.layout, self.program, free))

    def _total(self, visits: dict[str, Visit]) -> Tensor:
        counted = {n: v for n, v in visits.items() if self.counts_hidden or not v.is_hidden}
        return log_joint_of(self.layout, self.program, counted)

    def record(self, example: Tensor) -> None:
        if not (self.why_slow or self.is_random or "tapes" in self.program.dropped):
            super().record(example)


def _missing_derivative(total: Tensor, point: Tensor) -> str | None:
    """The operation whose derivative torch lacks, if any."""
    try:
        derivatives(total, [point])
    except NotImplementedError as error:
        return [*str(error).split("'"), "an operation"][1].partition(":")[0]
    return None


@torch.enable_grad()
def has_parameters(layout: Layout, program: Program, point: Tensor) -> bool:
    """Whether the density depends on anything that can be learnt, in the store or not."""
    with suppress(*MODEL_FAILURES, IndexError), seeded(0), quietly():
        return log_joint_of(
            layout, program, visit_enumerating(layout, program, point)
        ).requires_grad
    return False


@torch.no_grad()
def log_joint_at(layout: Layout, program: Program, points: Tensor) -> Tensor:
    """By one plain run for each of a few points (n, p). NaN where the model fails."""
    found = points.new_full((len(points),), torch.nan, dtype=widest_dtype(points.device))
    for row, point in enumerate(points):
        with suppress(*MODEL_FAILURES, IndexError), seeded(row), quietly():
            layout.check_all_visited(visits := visit_enumerating(layout, program, point))
            found[row] = log_joint_of(layout, program, visits)
    return found


def log_joint_of(layout: Layout, program: Program, visits: dict[str, Visit]) -> Tensor:
    terms: list[Any] = []
    for name, visit in visits.items():
        if program.data == "batch":
            visit = visits[name] = visit.copy()
            visit.message["scale"] = visit.message["scale"] / visit.plate_scale
        if visit.free is not None and visit.log_jacobian is not None and visit.support:
            site = layout.sites[name]
            if visit.support.kind != "real" or site.is_padded:
                jacobian = density.total(site.log_jacobian(visit, visit.free, visit.log_jacobian))
                scale = 1 if program.data == "batch" else visit.plate_scale
                terms.append(jacobian if scale == 1 else jacobian * scale)
    if layout.enumerated:
        terms.append(summed_out(visits))
    else:
        terms += [density.total_log_prob(visit) for visit in visits.values()]
    return tensor_of(sum(terms[1:], terms[0]))


def _is_same(first: Tensor, second: Tensor) -> bool:
    return bool(first.isclose(second.to(first), 1e-6, 1e-6, True))
