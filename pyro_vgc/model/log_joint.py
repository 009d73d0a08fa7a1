"""The model's log joint over unconstrained coordinates, for whole batches of points."""

from collections.abc import Mapping
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from ..numerics.random import generator_state, seeded
from ..numerics.target import Target
from . import density
from .batching import Batched, quietly
from .enumeration import summed_out, visit_enumerating
from .layout import Layout
from .program import Program, Visit


class LogJoint(Target):
    """log p(T(y), data) + log |det T′(y)| for points of shape (n, p), in float64."""

    def __init__(self, program: Program, layout: Layout, example: Tensor) -> None:
        self.program, self.layout = program, layout
        self.counts_hidden = self.is_random = False
        self.checks: list[tuple[str, str]] = []
        elements = self._measure(example)
        self.batched = Batched(self._at, example)
        super().__init__(lambda y: self.batched(y)["log_joint"], elements)
        self.needs_differences = bool(self.why_slow) and not self.gradient_is_right(example)

    @property
    def why_slow(self) -> str | None:
        return self.batched.why_slow

    def _measure(self, example: Tensor) -> int:
        """Note what each run must check, and count the numbers that one draw keeps alive."""
        sizes = []

        def count(tensor: Tensor) -> Tensor:
            sizes.append(tensor.numel() * tensor.requires_grad)
            return tensor.detach()

        state = generator_state()
        counting = torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor)
        with torch.enable_grad(), counting, quietly():
            point = example.clone().requires_grad_()
            visits = visit_enumerating(self.layout, self.program, point)
            # A block that hides latents splits a model among guides, and its data still count.
            self.counts_hidden = any(
                v.is_hidden and not v.message["is_observed"] for v in visits.values()
            )
            first = self._total(visits).detach()
        with torch.no_grad():  # a model may also keep state, such as an iterator over batches
            second = self._total(visit_enumerating(self.layout, self.program, example))
        self.is_random = state != generator_state() or not first.isclose(second, 1e-6, 1e-6, True)
        with torch.enable_grad():
            self.checks = [
                (name, what)
                for name, visit in visits.items()
                if self.counts_hidden or not visit.is_hidden
                for what in density.checks_needed(visit)
            ]
        return sum(sizes) + sum(visit.value.numel() for visit in visits.values())

    def _at(self, point: Tensor) -> dict[str, Tensor]:
        with seeded(0) if self.is_random else nullcontext():
            visits = visit_enumerating(self.layout, self.program, point)
        self.layout.check_all_visited(visits)
        value = self._total(visits)
        if self.checks:
            checks = [density.is_valid(visits[n], what) for n, what in self.checks if n in visits]
            value = torch.where(torch.stack(checks).all(), value, -torch.inf)
        return {"log_joint": value}

    def of_sites(self, free: Mapping[str, Tensor]) -> Tensor:
        """At one point, given by site."""
        with quietly():
            return self._total(visit_enumerating(self.layout, self.program, free))

    def _total(self, visits: dict[str, Visit]) -> Tensor:
        visits = {n: v for n, v in visits.items() if self.counts_hidden or not v.is_hidden}
        terms: list[Any] = []
        for name, visit in visits.items():
            if self.program.data == "batch":
                visit.message["scale"] = visit.message["scale"] / visit.plate_scale
            if visit.free is not None and visit.log_jacobian is not None and visit.support:
                site = self.layout.sites[name]
                if visit.support.kind != "real" or site.is_padded:
                    jacobian = site.log_jacobian(visit, visit.free, visit.log_jacobian)
                    terms.append(density.total(jacobian))
        if self.layout.enumerated:
            terms.append(summed_out(visits))
        else:
            terms += [density.total_log_prob(visit) for visit in visits.values()]
        return torch.as_tensor(sum(terms[1:], terms[0]))

    def record(self, example: Tensor) -> None:
        if not self.why_slow and not self.is_random:
            softens, self.batched.softens_cholesky = self.batched.softens_cholesky, True
            super().record(example)
            self.batched.softens_cholesky = softens  # it is free only on the tape
