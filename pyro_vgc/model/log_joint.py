"""The model's log joint over unconstrained coordinates, for whole batches of points."""

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..numerics.random import generator_state, seeded
from ..numerics.tape import Function, taped
from . import density
from .batching import Batched, by_chunks, chunk_size, quietly
from .enumeration import summed_out, visit_enumerating
from .layout import Layout
from .program import Program, Visit


class LogJoint:
    """log p(T(y), data) + log |det T′(y)| for points of shape (n, p), in float64.

    It is NaN where the model fails, and −inf where the model rules the point out. Memory is
    bounded by working in chunks. `on_chunk` is called before each, and may raise to stop.
    """

    def __init__(self, program: Program, layout: Layout, example: Tensor) -> None:
        self.program, self.layout = program, layout
        self.on_chunk: Callable[[], None] = lambda: None
        self.counts_hidden = False
        self.checks: list[tuple[str, str]] = []
        self.is_random = False
        self.tapes: dict[torch.Size, Function] = {}
        self.needs_differences = False
        self.elements = self._measure(example)
        self.chunk = chunk_size(self.elements)
        self.batched = Batched(self._at, example)
        self.needs_differences = bool(self.why_slow) and not self._gradient_is_right(example)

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

    def _evaluate(self, points: Tensor) -> Tensor:
        self.on_chunk()
        return self.batched(points)["log_joint"]

    @torch.no_grad()
    def __call__(self, points: Tensor) -> Tensor:
        return by_chunks(lambda piece: [self._evaluate(piece)], self.chunk, points)[0]

    def value_and_gradient(
        self, points: Tensor, parameters: Sequence[Tensor] = ()
    ) -> tuple[Tensor, Tensor]:
        """Values (n,) and gradients (n, p). The gradient is zero where either is not finite.

        The gradient of the values' sum is also added to each of `parameters`' `.grad`.
        """

        def differentiate(piece: Tensor) -> Sequence[Tensor]:
            if parameters or piece.shape not in self.tapes:
                return self._differentiate(piece, parameters)
            self.on_chunk()
            return self.tapes[piece.shape](piece)

        values, gradients = by_chunks(differentiate, self.chunk, points)
        if self.needs_differences:
            gradients = self._differences(points)
        usable = gradients.isfinite().all(-1)
        values = torch.where(usable | values.isinf(), values, torch.nan)
        return values, torch.where(values.isfinite()[:, None], gradients, 0.0)

    def expect(self, points: Tensor, others: Tensor) -> bool:
        """Prepare for thousands of gradients at batches of this shape. True if they are taped."""
        if self.why_slow or len(points) > self.chunk:
            return False
        direct = partial(self._differentiate, parameters=())
        softens, self.batched.softens_cholesky = self.batched.softens_cholesky, True
        self.tapes[points.shape] = taped(direct, points, others)
        self.batched.softens_cholesky = softens  # it is free only on the tape
        return self.tapes[points.shape] is not direct

    @torch.enable_grad()
    def _differentiate(self, points: Tensor, parameters: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        points = points.detach().requires_grad_()
        values = self._evaluate(points)
        gradient, *others = _gradients(values.sum(), [points, *parameters])
        usable = values.isfinite() & gradient.isfinite().all(-1) if parameters else None
        if usable is not None and not usable.all():  # a failed draw spoils shared gradients
            if usable.any():
                self._differentiate(points[usable], parameters)
        else:
            for parameter, other in zip(parameters, others, strict=True):
                parameter.grad = other if parameter.grad is None else parameter.grad + other
        return values.detach(), gradient

    def hessian(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Gradients (n, p) and Hessians (n, p, p), from p copies of each point in one batch."""
        count, size = points.shape
        copies = points.repeat_interleave(size, 0)
        directions = torch.eye(size).to(points).repeat(count, 1)
        found = by_chunks(self._curvature, self.chunk, copies, directions)
        gradients, rows = (field.view(count, size, size) for field in found)
        return gradients[:, 0], (rows + rows.mT) / 2

    @torch.enable_grad()
    def _curvature(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        if not self.needs_differences:
            points = points.detach().requires_grad_()
            try:
                (gradient,) = _gradients(self._evaluate(points).sum(), [points], create_graph=True)
                return gradient.detach(), _gradients((gradient * directions).sum(), [points])[0]
            except RuntimeError:  # some operations have no second derivative
                points = points.detach()
        step = torch.finfo(points.dtype).eps ** 0.25 * (1 + (points * directions).sum(-1).abs())
        offsets = step[:, None] * directions
        ends = self.value_and_gradient(torch.cat([points + offsets, points - offsets]))[1].chunk(2)
        return (ends[0] + ends[1]) / 2, (ends[0] - ends[1]) / (2 * step[:, None])

    def _differences(self, points: Tensor) -> Tensor:
        """Central differences, for a model that hides part of its density from autograd."""
        steps = torch.finfo(points.dtype).eps ** (1 / 3) * (1 + points.abs())
        offsets = steps.diag_embed()
        ends = torch.stack([points[:, None] + offsets, points[:, None] - offsets])
        above, below = self(ends.flatten(0, 2)).view(2, *points.shape)
        return ((above - below) / (2 * steps)).to(points)

    def _gradient_is_right(self, example: Tensor) -> bool:
        point = example[None] + 0.1 * torch.arange(1, 1 + len(example)).to(example).sin()
        value, gradient = self._differentiate(point, ())
        differences = self._differences(point)
        rounding = torch.finfo(example.dtype).eps ** (2 / 3) * value.abs().to(example)
        return not ((gradient - differences).abs() > 0.01 * differences.abs() + 10 * rounding).any()


def _gradients(
    output: Tensor, inputs: list[Tensor], create_graph: bool = False
) -> Sequence[Tensor]:
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    return torch.autograd.grad(output, inputs, create_graph=create_graph, materialize_grads=True)
