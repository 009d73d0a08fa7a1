"""Gains on an optimiser's steps, so that training is as fast from any start.

Adam moves every parameter by about its learning rate. Before the next step, that move is multiplied
by a gain, which grows while the parameter keeps its direction and falls when it turns, as in Rprop
(Riedmiller and Braun, 1993) and delta-bar-delta (Jacobs, 1988). The Gaussian's units also follow
its scales, so that gradients stay whitened. Only the moves are read, so any optimiser serves, and
copies of a family that take the same steps stay the same.
"""

import math
import os
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..family.arrays import namespace
from ..family.gaussians import FactorGaussian, FullGaussian
from ..family.modules import Part
from ..family.skew import SkewMargins

def K(n, d):
    return float(os.environ.get(n, d))

# Gains are reviewed after this many steps, and this many visits to each row of a subsampled site.
_WINDOW, _VISITS = K("WIN", 24), K("VIS", 1.5)
# The weight of the latest window in a parameter's trend.
_MEMORY = 0.3
# A gain follows its whole site's agreement with the trend, which is far less noisy than its own.
_SITE_WEIGHT, _OWN_WEIGHT = K("SW", 3), K("OW", 0.4)
# The change in a log gain that noise alone would give, through the optimiser's momentum, and a
# little more.
_DECAY = K("NEU", 0.03)
# After a plain start, a mean's first steps are this many learning rates times its reach.
_FIRST_UNIT = K("UNIT", 6)
# A trust region: a gain adds to a mean's step at most this share of its reach or scale, or this
# many times its recent speed. A gain that it would nearly always cut short grows no further.
_TRUSTED, _SPEED_UP, _WIND_UP = K("LCAP", 0.2), 3.0, K("WU", 300)
# Gains are applied to this many steps at once, and this many times between a row's visits.
_PERIOD = int(K("PER", 4))


class _Kind(NamedTuple):
    """A kind of parameter's gain after a plain start, its least and its most; and the most that
    it may add to a step.
    """

    first: float
    least: float
    most: float
    added: float


_MEAN = _Kind(1.0, 1.0, 1e30, 0.0)
# Scales that outrun the means prune a network's units, or a factor model's factors, too early.
_SCALE = _Kind(K("SC0", 3), 1.0, K("SC1", 3), K("SCAP", 0.05))
_SKEW = _Kind(K("SK0", 3), K("SKL", 0.3), 3.0, 0.1)
# These are many, and the noise of their steps can cost more than they gain.
_CORRELATION = _Kind(K("CO0", 0.1), K("COL", 0.1), 1.0, 1e30)
_KINDS = (_MEAN, _SCALE, _SKEW, _CORRELATION)


class _Rprop:
    """The work on one part. All its parameters lie end to end in each row, the means first."""

    def __init__(self, part: Part, sizes: Sequence[int], state: Tensor) -> None:
        self.gaussian, self.size = part.gaussian, part.size
        self.parameters, groups = zip(*_grouped(part, sizes), strict=True)
        self.lengths = [parameter.numel() for parameter in self.parameters]
        self.groups = torch.cat([own.reshape(-1) for own in groups]).to(state.device)
        self.kinds = state.new_tensor(_KINDS).repeat_interleave(len(sizes), 0).T
        self.is_new = not state.numel()
        if self.is_new:
            state.data = state.new_zeros(2 + self.size + 5 * len(self.groups))
        self.stored_calls, self.steps, self.reach, rows = state.data.split(
            [1, 1, self.size, 5 * len(self.groups)]
        )
        # The gain is kept less 1. `most` is what it may add to a step; `moved` is the window's.
        self.last, self.extra, self.most, self.moved, self.trend = rows.view(5, -1)
        self.calls = 0 if self.is_new else int(self.stored_calls)
        is_small = state.is_cpu and self.size <= 8192 and max(self.lengths) <= 2**16
        self.view = partial(Tensor.numpy, force=True) if is_small else Tensor.detach
        pieces = rows.view(5, -1)[:4].split(self.lengths, 1)
        self.arrays = [[*map(self.view, piece)] for piece in pieces]
        self.stored_calls, self.step_count = self.view(self.stored_calls), self.view(self.steps)

    def flat(self) -> Tensor:
        return torch.cat([parameter.data.view(-1) for parameter in self.parameters])

    def start(self, reach: Tensor | None) -> None:
        first, _, _, added = self.kinds[:, self.groups]
        self.last.copy_(self.flat()), self.most.copy_(added)
        self.reach.copy_(self.gaussian.unit if reach is None else reach)
        if reach is not None:
            self.extra.copy_(first - 1)
            self.extra[: self.size] = (_FIRST_UNIT * reach / self.gaussian.unit - 1).clamp(min=0)
        self._trust(torch.zeros_like(self.reach))

    def advance(self, steps_apart: float) -> None:
        self.calls += 1
        self.stored_calls[0] = self.calls
        period, window = math.ceil(steps_apart / K("LPER", 10)), max(_WINDOW, _VISITS * steps_apart)
        if self.calls % period:
            return
        # A late gain would undamp the means. The others can wait, which saves passes over them.
        self._stretch(0, period)
        if self.calls >= window or not self.calls % (period * _PERIOD):
            for index in range(1, len(self.parameters)):
                self._stretch(index, period * _PERIOD)
        if self.calls >= window:
            with torch.no_grad():
                self._review(window)

    def _stretch(self, index: int, steps: int) -> None:
        last, extra, most, moved = self.arrays[index]
        value, xp = self.view(self.parameters[index]).reshape(-1), namespace(last)
        step, most = value - last, most if steps == 1 else most * steps
        added = xp.clip(step * extra, -most, most)
        if index:
            value += added
        else:  # the mean's parameter passes through sinh, so its origin takes what is added
            basis, origin = self.view(self.gaussian.basis), self.view(self.gaussian.origin)
            origin += basis @ added if basis.ndim == 2 else basis * added
            self.step_count += steps * (abs(step).max() > 0)
        moved += step
        moved += added
        last[:] = value

    def _review(self, window: float) -> None:
        """Several particles may share one step, so a window of calls need not be one of steps.

        That is not read on the host, which would have to wait for another device.
        """
        is_due, self.calls = (self.steps >= window).to(self.steps), 0
        self.stored_calls[0] = 0
        direction, speed = self.moved.sign(), self.moved[: self.size].abs() / _WINDOW
        agreement = direction * self.trend
        totals, counts = (
            torch.zeros_like(self.kinds[0]).index_add_(0, self.groups, own)
            for own in (agreement, direction.abs())
        )
        weights = (K('S1', .7) * counts ** K('AL', .3)).clamp(max=_SITE_WEIGHT)
        change = (weights * (totals / counts.clamp(min=1) - _DECAY)).clamp(max=K('UP', .7)).index_select(0, self.groups)
        change.addcmul_(agreement, self.trend.square(), value=_OWN_WEIGHT)
        gain = change.mul_(is_due).exp_().mul_(self.extra + 1)
        self.trend.lerp_(direction, _MEMORY * is_due)
        self.moved.mul_(1 - is_due), self.steps.mul_(1 - is_due)

        growth = self.gaussian.rebase()
        self._trust(speed / growth)
        gain[: self.size].div_(growth ** K("KEEP", .75)).clamp_(max=_WIND_UP * self.most[: self.size])
        least, most = (own.index_select(0, self.groups) for own in self.kinds[1:3])
        torch.sub(gain.clamp_(least, most), 1, out=self.extra)
        self.last.copy_(self.flat())

    def _trust(self, speed: Tensor) -> None:
        room = (self.reach / self.gaussian.unit).clamp_(min=1.0)
        torch.maximum(_TRUSTED * room, _SPEED_UP * speed, out=self.most[: self.size])


def _grouped(part: Part, sizes: Sequence[int]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each parameter that has gains, and a number for the kind and site of each of its entries."""
    gaussian: Any = part.gaussian
    sites = torch.repeat_interleave(torch.tensor(sizes, device="cpu"))
    mean, scale, skew, correlation = (sites + k * len(sizes) for k in range(len(_KINDS)))
    yield gaussian.loc, mean
    if isinstance(gaussian, FullGaussian):
        yield gaussian.tril, correlation[:, None].repeat(1, part.size).diagonal_scatter(scale)
    else:
        yield gaussian.log_scale, scale
    if isinstance(gaussian, FactorGaussian):
        yield gaussian.factor, correlation.expand(gaussian.factor.shape)
    skew = skew if part.order is None else skew[part.order.cpu()]
    for block, own in zip(part.blocks, skew.split(part.sizes), strict=True):
        if isinstance(block, SkewMargins):
            yield block.form, own.expand(block.form.shape)


class PartGains(nn.Module):
    """Those of one part, whose sites have these `sizes`. `state` is empty until it is needed."""

    state: Tensor

    def __init__(self, part: Part, sizes: Sequence[int]) -> None:
        super().__init__()
        self.register_buffer("state", part.gaussian.origin.new_empty(0))
        self._build = partial(_Rprop, part, sizes)
        self._rprop: _Rprop | None = None

    def reset(self, reach: Tensor | None = None) -> None:
        """Forget all steps. `reach` (p,) is how far each mean may be from its place, if far."""
        self.state.data = self.state.new_empty(0)
        self._rprop = self._build(self.state)
        self._rprop.start(reach)

    def advance(self, steps_apart: float = 1.0) -> None:
        """Call before each step. A row is visited once in `steps_apart` of them."""
        if self._rprop is None:
            self._rprop = self._build(self.state)
            if self._rprop.is_new:
                self._rprop.start(None)
        self._rprop.advance(steps_apart)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """A state that was saved without gains starts them afresh."""
        saved = args[0].setdefault(args[1] + "state", self.state[:0])
        self.state.data, self._rprop = self.state.new_empty(saved.shape), None
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Any, recurse: bool = True) -> "PartGains":
        self._rprop = None
        super()._apply(fn, recurse)
        return self
