"""A log density on tapes: one of its values, and one of its gradient once that pays."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...family.arrays import is_recorded
from .recording import Function
from .tape import Tape, record

# A gradient is recorded after this many calls or numbers. Most small fits end sooner, and would
# not win back the cost.
_CALLS, _ELEMENTS = 64, 2**26
# In bytes, just under the most that glibc's adaptive threshold follows.
_LARGE_BLOCK = 30 * 2**20


def derivatives(
    output: Tensor, inputs: list[Tensor], weights: Tensor | None = None, create_graph: bool = False
) -> Sequence[Tensor]:
    if not output.requires_grad:
        return [torch.zeros_like(tensor) for tensor in inputs]
    # Given weights of its own, autograd would import SymPy to compare their shape.
    output = output if weights is None else (output * weights).sum()
    return torch.autograd.grad(output, inputs, create_graph=create_graph, materialize_grads=True)


def _examples(point: Tensor) -> tuple[Tensor, Tensor]:
    wobble = torch.arange(1, 1 + 5 * len(point)).to(point).view(5, -1).sin()
    points = point + 1e-3 * wobble * point.abs().clamp(0.1, 1.0)
    return points[:2], points[2:]


class TapedDensity:
    """`values` gives them alone, for autograd to follow; `both` gives the gradients too."""

    def __init__(
        self, values: Tape | None, both: Tape | None, examples: tuple[Tensor, Tensor]
    ) -> None:
        self.values, self.both, self.examples, self.waste = values, both, examples, 0.0
        self.elements = next(tape.elements for tape in (values, both) if tape)
        # Once glibc has freed a block this large, it reuses smaller ones without page faults.
        torch.empty(_LARGE_BLOCK, dtype=torch.uint8, device="cpu")

    @classmethod
    def of_values(cls, log_density: Callable[[Tensor], Tensor], point: Tensor) -> Self | None:
        examples = _examples(point)
        values = record(lambda points: (log_density(points),), *examples, for_autograd=True)
        return cls(values, None, examples) if values else None

    @classmethod
    def of_both(cls, with_gradient: Function, point: Tensor) -> Self | None:
        """For a density whose gradient is not that of the operations which give its values."""
        both = record(with_gradient, *(examples := _examples(point)))
        return cls(None, both, examples) if both else None

    @cached_property
    def widened(self) -> "TapedDensity":
        values = self.values and self.values.widened()
        both = self.both.widened() if self.both and not values else None
        return TapedDensity(values, both, (self.examples[0].double(), self.examples[1].double()))

    def found(self, points: Tensor, *wanted: int) -> Sequence[Tensor]:
        """Of the values (0) and the gradients (1), those that are wanted."""
        points = points.detach() if points.requires_grad else points
        if self.values and wanted == (0,):
            return self.values.giving(0)(points)
        if self.both is None and self.waste < 1 and not is_recorded():
            self.waste += 1 / _CALLS + len(points) * self.elements / _ELEMENTS
            if self.waste >= 1:
                self.with_gradients()
        if self.both:
            return self.both.giving(*wanted)(points)
        found = self._by_autograd(points)
        return [found[index] for index in wanted]

    def with_gradients(self) -> Tape | None:
        self.both = self.both or record(self._by_autograd, *self.examples)
        return self.both

    @torch.enable_grad()
    def _by_autograd(self, points: Tensor) -> tuple[Tensor, Tensor]:
        assert self.values is not None
        points = points.detach().requires_grad_()
        (values,) = self.values.giving(0)(points)
        return values.detach(), derivatives(values.sum(), [points])[0]

    def differentiable_gradient(self, points: Tensor) -> Tensor:
        if self.values:
            (values,) = self.values.giving(0)(points)
            return derivatives(values.sum(), [points], create_graph=True)[0]
        assert self.both is not None
        return self.both.giving(1)(points)[0]
