"""What the algorithms need to know of a posterior: its log density, for whole batches of points."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial

import torch
from torch import Tensor

from ..family.normal import widest_dtype
from ..memory import CHUNK_ELEMENTS
from .budget import OPERATION, Budget
from .tapes.density import TapedDensity, derivatives

# A few draws at once still pay with large data, which are then read once for all of them.
_FEW, _MAX_ELEMENTS = 8, 2**24
# A run of the density itself takes as long as this many of its tape.
UNTAPED = 5
# A second derivative takes this many times as long as a gradient, besides.
_SECOND = 6
# The operations that a method itself makes around each call.
_CALL = 15
# Autograd is compared with differences along this many directions.
_DIRECTIONS = 16

_Batch = Callable[..., Sequence[Tensor]]


def chunk_size(elements_per_draw: int, room: int = CHUNK_ELEMENTS // 2) -> int:
    elements = max(elements_per_draw, 1)
    return max(1, min(8192, max(_FEW, room // elements), _MAX_ELEMENTS // elements))


class Target:
    """An unnormalised log density of points (n, p), with its derivatives.

    It is NaN where it cannot be found, and −inf where the point is ruled out. Memory is bounded
    by taking points in chunks, given how many `elements` one of them touches.
    Each chunk is first charged to `budget`, which may raise to stop, with the `operations` that
    one run of the density makes.
    """

    def __init__(
        self, log_density: Callable[[Tensor], Tensor], elements: int = 1, operations: int = 1
    ) -> None:
        self.log_density, self.chunk = log_density, chunk_size(elements)
        self.elements, self.operations = elements, operations
        self.budget = Budget(math.inf)
        self.tape: TapedDensity | None = None
        self.needs_differences = False
        # Which coordinates (p,) are locations, if others are scales or the like.
        self.locations: Tensor | None = None

    @property
    def why_slow(self) -> str | None:
        """Why points are taken one at a time, if they are."""
        return None

    def log_weight(self, points: Tensor) -> Tensor:
        """What one mode's target adds to the whole's log density. This is a whole."""
        return points.new_zeros(len(points))

    def for_mode_of(self, whole: "Target") -> "Target":
        """The same mode's target, from another form of the whole."""
        return whole

    def linearised(self, points: Tensor) -> Tensor:
        """The values, with their first derivatives alone, for a density built on this one."""
        if not points.requires_grad:
            return self(points)
        values, gradients = self.value_and_gradient(points.detach())
        linear = (points * gradients).sum(1)
        return values + (linear - linear.detach())

    def _evaluate(self, points: Tensor) -> Tensor:
        self.budget.spend(self.work(len(points), UNTAPED * (len(points) if self.why_slow else 1)))
        return self.log_density(points)

    def work(self, count: float, runs: float = 1) -> float:
        """Of `count` points, taken in this many runs of a tape."""
        return count * self.elements + runs * (self.operations + _CALL) * OPERATION

    def _found(self, points: Tensor, *wanted: int) -> Sequence[Tensor]:
        """Of the values (0) and the gradients (1), those that are wanted."""

        def directly(piece: Tensor) -> Sequence[Tensor]:
            found = (self._evaluate(piece),) if wanted == (0,) else self._differentiate(piece, ())
            return [found[index] for index in wanted]

        return self._by_chunks(lambda tape, piece: tape.found(piece, *wanted), directly, points)

    def _by_chunks(self, on_tape: _Batch, directly: _Batch, *inputs: Tensor) -> Sequence[Tensor]:
        """`on_tape` takes the tape first. Without it, one bad draw spoils no other."""
        if (tape := self.tape) is None or not len(inputs[0]):
            return by_chunks(directly, self.chunk, *inputs)

        def one_chunk(*pieces: Tensor) -> Sequence[Tensor]:
            self.budget.spend(self.work(len(pieces[0])))
            with suppress(RuntimeError):
                return on_tape(tape, *pieces)
            return by_chunks(directly, self.chunk, *pieces)

        # A tape keeps few of its results alive, and its sums may be far shorter than the model's.
        chunk = max(self.chunk, chunk_size(min(self.elements, tape.elements), CHUNK_ELEMENTS))
        return by_chunks(one_chunk, chunk, *inputs)

    @torch.no_grad()
    def __call__(self, points: Tensor) -> Tensor:
        return self._found(points, 0)[0]

    def gradient(self, points: Tensor) -> Tensor:
        """Cheaper than with the values, but it may be anything where they are not finite."""
        return self._differences(points) if self.needs_differences else self._found(points, 1)[0]

    def value_and_gradient(
        self, points: Tensor, parameters: Sequence[Tensor] = ()
    ) -> tuple[Tensor, Tensor]:
        """Values (n,) and gradients (n, p). The gradient is zero where either is not finite.

        The gradient of the values' sum is also added to each of `parameters`' `.grad`.
        """
        if parameters:
            learning = partial(self._differentiate, parameters=parameters)
            values, gradients = by_chunks(learning, self.chunk, points)
        elif self.needs_differences:
            values = self(points)
        else:
            values, gradients = self._found(points, 0, 1)
        if self.needs_differences:
            gradients = self._differences(points)
        values = torch.where(gradients.sum(-1).isfinite() | values.isinf(), values, torch.nan)
        return values, torch.where(values.isfinite()[:, None], gradients, 0.0)

    def record(self, example: Tensor) -> None:
        """Replay the density from a tape from now on, if possible. It must no longer change."""
        self.tape = (
            self.tape
            or TapedDensity.of_values(self._evaluate, example)
            or TapedDensity.of_both(partial(self._differentiate, parameters=()), example)
        )

    def in_float64(self, example: Tensor) -> "Target | None":
        """This density, exact enough for differences of its gradient, if that can be had."""
        self.record(example)
        if example.dtype == torch.float64:
            return self
        if self.tape is None or widest_dtype(example.device) != torch.float64:
            return None
        twin = Target(lambda points: self.log_density(points.to(example)), self.elements)
        twin.tape, twin.operations, twin.budget = self.tape.widened, self.operations, self.budget
        twin.needs_differences = self.needs_differences
        try:
            twin.tape.found(example.double().repeat(2, 1), *range(2 - self.needs_differences))
        except RuntimeError:
            return None
        return twin

    @torch.enable_grad()
    def _differentiate(self, points: Tensor, parameters: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        points = points.detach().requires_grad_()
        values = self._evaluate(points)
        gradient, *others = derivatives(values.sum(), [points, *parameters])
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
        self.budget.spend(_SECOND * count * size * self.elements)
        copies = points.repeat_interleave(size, 0)
        directions = torch.eye(size).to(points).repeat(count, 1)
        inputs = copies, directions
        if self.needs_differences:
            found = by_chunks(self._differenced, self.chunk, *inputs)
        else:
            found = self._by_chunks(_curvature_on_tape, self._curvature, *inputs)
            # Second derivatives overflow where the first do not, as those of `logaddexp` do.
            if (lost := found[0].sum(1).isfinite() & ~found[1].sum(1).isfinite()).any():
                own = copies[lost], directions[lost]
                found[1][lost] = by_chunks(self._differenced, self.chunk, *own)[1]
        gradients, rows = (field.view(count, size, size) for field in found)
        return gradients[:, 0], (rows + rows.mT) / 2

    @torch.enable_grad()
    def _curvature(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        points = points.detach().requires_grad_()
        try:
            (gradient,) = derivatives(self._evaluate(points).sum(), [points], create_graph=True)
            return gradient.detach(), derivatives(gradient, [points], directions)[0]
        except RuntimeError:  # some operations have no second derivative
            return self._differenced(points.detach(), directions)

    def _differenced(self, points: Tensor, directions: Tensor) -> tuple[Tensor, Tensor]:
        step = torch.finfo(points.dtype).eps ** 0.25 * (1 + (points * directions).sum(-1).abs())
        offsets = step[:, None] * directions
        ends = self.value_and_gradient(torch.cat([points + offsets, points - offsets]))[1].chunk(2)
        return (ends[0] + ends[1]) / 2, (ends[0] - ends[1]) / (2 * step[:, None])

    def _differences(self, points: Tensor) -> Tensor:
        """Central differences, for a model that hides part of its density from autograd."""
        steps, slopes = _step_sizes(points), torch.empty_like(points)
        columns = torch.arange(points.shape[1], device=points.device)
        for own in columns.split(max(1, CHUNK_ELEMENTS // max(1, 2 * points.numel()))):
            offsets = steps[:, None] * (own[:, None] == columns)
            slopes[:, own] = (self._rises(points, offsets) / steps[:, own]).to(points)
        return slopes

    def _rises(self, points: Tensor, offsets: Tensor) -> Tensor:
        """Half the change (n, k) from each point less each of its offsets (n, k, p) to it plus."""
        ends = torch.stack([points[:, None] + offsets, points[:, None] - offsets])
        above, below = self(ends.flatten(0, 2)).view(2, *offsets.shape[:2])
        return (above - below) / 2

    def gradient_is_right(self, example: Tensor) -> bool:
        """Whether autograd agrees with differences near a point (p,), in groups of coordinates."""
        columns = torch.arange(size := len(example), device=example.device)
        point = example[None] + 0.1 * (1 + columns).to(example).sin()
        value, gradient = self._differentiate(point, ())
        groups = columns[:_DIRECTIONS, None] == columns * min(size, _DIRECTIONS) // size
        offsets = _step_sizes(point) * groups * (2 + columns).to(example).cos().sign()
        rises, terms = self._rises(point, offsets[None])[0], offsets * gradient
        rounding = torch.finfo(example.dtype).eps * value.abs() * (1 + point.abs()).mean()
        return not ((terms.sum(1) - rises).abs() > 0.01 * terms.abs().sum(1) + 10 * rounding).any()


def _step_sizes(points: Tensor) -> Tensor:
    steps: Tensor = torch.finfo(points.dtype).eps ** (1 / 3) * (1 + points.abs())
    return steps


@torch.enable_grad()
def _curvature_on_tape(tape: TapedDensity, points: Tensor, directions: Tensor) -> Sequence[Tensor]:
    gradient = tape.differentiable_gradient(points := points.detach().requires_grad_())
    return gradient.detach(), derivatives(gradient, [points], directions)[0]


def by_chunks(function: _Batch, chunk: int, *inputs: Tensor) -> Sequence[Tensor]:
    """The function's outputs for all rows of the inputs, found `chunk` rows at a time."""
    count = len(inputs[0])
    if count <= chunk:
        return function(*inputs)
    # Written in place: small results kept between large temporaries fragment the heap by gigabytes.
    outputs: list[Tensor] = []
    for start in range(0, count, chunk):
        pieces = function(*(tensor[start : start + chunk] for tensor in inputs))
        outputs = outputs or [piece.new_empty(count, *piece.shape[1:]) for piece in pieces]
        for output, piece in zip(outputs, pieces, strict=True):
            output[start : start + chunk] = piece
    return outputs
