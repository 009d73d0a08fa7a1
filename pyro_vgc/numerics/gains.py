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

import numpy as np
import torch
from torch import Tensor

from ..family.arrays import namespace
from ..family.gaussians import FactorGaussian, FullGaussian
from ..family.modules import Part
from ..family.resizable import Resizable
from ..family.skew import SkewMargins


def K(n, d):
    return float(os.environ.get(n, d))


# Gains are reviewed after this many steps, and this many visits to each row of a subsampled site.
_WINDOW, _VISITS = K("WIN", 24), K("VIS", 1.5)
# The weight of the latest window in a parameter's trend.
_MEMORY = 0.3
# A log gain follows its site's mean agreement with the trend, which is less noisy the longer the
# site: with this weight for one entry, growing as this power of their number, up to this weight.
_SITE_WEIGHT, _SITE_POWER, _MOST_WEIGHT = 0.7, 0.3, K("SW", 3)
# The agreement that an optimiser's momentum gives to noise, and the most that a site can add.
_NEUTRAL, _MOST_CHANGE = K("NEU", 0.03), 0.7
# An entry's own agreement counts only if its trend is strong.
_OWN_WEIGHT = K("OW", 0.4)
# From afar, a mean's first steps are this many learning rates times its reach.
_FIRST_UNIT = K("UNIT", 6)
# A trust region: a gain adds to a mean's step at most this share of its reach or its scale, or this
# many times its recent speed. A gain that it would nearly always cut short grows no further.
_TRUSTED, _SPEED_UP, _WIND_UP = K("LCAP", 0.2), 3.0, K("WU", 300)
# The same for a log scale or a skew.
_TRUSTED_SHAPE = 0.06
# The power of a change of scale that a mean's gain undoes, so that its steps keep their length.
_KEPT = K("KEEP", 0.75)
# A late gain would undamp the means: theirs is applied after every step, or this many times between
# a row's visits. The others' is applied this much more seldom, which saves passes over them.
_OFTEN, _SELDOM = 10, 4
# Up to this many numbers in a parameter, NumPy is the faster.
_FEW = 2**14


class _Kind(NamedTuple):
    """A kind of parameter's gain: from afar, its least and its most."""

    first: float
    least: float
    most: float


_MEAN = _Kind(1.0, 1.0, 1e30)
# Scales that outrun the means prune a network's units, or a factor model's factors, too early.
_SCALE = _Kind(K("SC0", 3), 1.0, K("SC1", 3))
_SKEW = _Kind(K("SK0", 3), K("SKL", 0.3), 3.0)
# These are many, and the noise of their steps can cost more than they gain.
_CORRELATION = _Kind(K("CO0", 0.1), K("COL", 0.1), K("COM", 1))
_KINDS = (_MEAN, _SCALE, _SKEW, _CORRELATION)


class Gains(Resizable):
    """Those of one part, whose sites have these `sizes`."""

    state: Tensor

    def __init__(self, part: Part, sizes: Sequence[int]) -> None:
        super().__init__("state", part.gaussian.origin)
        self._attach = partial(_Rprop, part, sizes)
        self._rprop: _Rprop | None = None

    def reset(self, reach: Tensor | None = None) -> None:
        """Forget all steps. `reach` (p,) is how far each mean may be from its place, if far."""
        self.state.data = self.state.new_empty(0)
        self._rprop = self._attach(self.state, reach)

    def advance(self, steps_apart: float = 1.0) -> None:
        """Call before each step. A row is visited once in `steps_apart` of them."""
        if self._rprop is None:
            self._rprop = self._attach(self.state, None)
        self._rprop.advance(steps_apart)

    def forget(self) -> None:
        self._rprop = None


class _Rprop:
    """It works in `state`, and starts that if it is empty.

    The parameters lie end to end in each of its rows, the means first.
    """

    def __init__(
        self, part: Part, sizes: Sequence[int], state: Tensor, reach: Tensor | None
    ) -> None:
        self.gaussian, self.size = part.gaussian, part.size
        self.parameters, groups = zip(*_grouped(part, sizes), strict=True)
        self.groups = torch.cat([own.reshape(-1) for own in groups]).to(state.device)
        self.kinds = state.new_tensor(_KINDS).repeat_interleave(len(sizes), 0).T
        lengths = [1, 1, self.size, self.size, 4 * len(self.groups)]
        if is_new := not state.numel():
            state.data = state.new_zeros(sum(lengths))
        calls, self.steps, self.reach, self.trusted, rows = state.data.split(lengths)
        # The gain is kept less 1, and `moved` is over this window.
        self.last, self.extra, self.moved, self.trend = rows = rows.view(4, -1)
        self.calls = 0 if is_new else int(calls)

        lengths = [parameter.numel() for parameter in self.parameters]
        is_small = state.is_cpu and max(lengths) <= _FEW
        self.array = partial(Tensor.numpy, force=True) if is_small else Tensor.detach
        self.arrays = [[*map(self.array, own)] for own in rows[:3].split(lengths, 1)]
        self.trusted_steps = self.array(self.trusted)
        self.call_count, self.step_count = self.array(calls), self.array(self.steps)
        if is_new:
            self._start(reach)

    def _start(self, reach: Tensor | None) -> None:
        first, unit = self.kinds[0, self.groups], self.gaussian.unit
        self.reach.copy_(unit if reach is None else reach)
        if reach is not None:
            self.extra.copy_(first - 1)
            self.extra[: self.size] = (_FIRST_UNIT * reach / unit - 1).clamp(min=0)
        self._trust(torch.zeros_like(unit))
        self._note_values()

    def _note_values(self) -> None:
        torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters], out=self.last)

    def advance(self, steps_apart: float) -> None:
        self.calls += 1
        period, window = math.ceil(steps_apart / _OFTEN), max(_WINDOW, _VISITS * steps_apart)
        if not self.calls % period:
            with np.errstate(all="ignore"):
                self._stretch(0, period)
                if self.calls >= window or not self.calls % (period * _SELDOM):
                    for index in range(1, len(self.parameters)):
                        self._stretch(index, period * _SELDOM)
            if self.calls >= window:
                self._review(window)
        self.call_count[:] = self.calls

    def _stretch(self, index: int, steps: int) -> None:
        last, extra, moved = self.arrays[index]
        trusted = _TRUSTED_SHAPE if index else self.trusted_steps
        value, xp = self.array(self.parameters[index]).reshape(-1), namespace(last)
        step, trusted = value - last, trusted if steps == 1 else trusted * steps
        added = xp.clip(step * extra, -trusted, trusted)
        if index:
            value += added
        else:  # the mean's parameter passes through sinh, so its origin takes what is added
            basis, origin = self.array(self.gaussian.basis), self.array(self.gaussian.origin)
            origin += basis @ added if basis.ndim == 2 else basis * added
            self.step_count += steps * (abs(step).max() > 0)
        moved += step
        moved += added
        last[:] = value

    @torch.no_grad()
    def _review(self, window: float) -> None:
        """Several particles may share one step, so a window of calls need not be one of steps."""
        is_due, self.calls = (self.steps >= window).to(self.steps), 0
        if is_due.is_cpu and not is_due:  # another device is not waited for, but multiplies by it
            return
        direction, speed = self.moved.sign(), self.moved[: self.size].abs() / _WINDOW
        gain = self._log_change(direction).mul_(is_due).exp_().mul_(self.extra + 1)
        self.trend.lerp_(direction, _MEMORY * is_due)
        for total in (self.moved, self.steps):
            total.mul_(1 - is_due)

        growth = self.gaussian.rebase()
        self._trust(speed / growth)
        self._note_values()
        gain[: self.size].div_(growth**_KEPT).clamp_(max=_WIND_UP * self.trusted)
        least, most = (own.index_select(0, self.groups) for own in self.kinds[1:3])
        torch.sub(gain.clamp_(least, most), 1, out=self.extra)

    def _log_change(self, direction: Tensor) -> Tensor:
        agreement = direction * self.trend
        totals, counts = (
            torch.zeros_like(self.kinds[0]).index_add_(0, self.groups, own)
            for own in (agreement, direction.abs())
        )
        weights = (_SITE_WEIGHT * counts**_SITE_POWER).clamp(max=_MOST_WEIGHT)
        by_site = (weights * (totals / counts.clamp(min=1) - _NEUTRAL)).clamp(max=_MOST_CHANGE)
        change = by_site.index_select(0, self.groups)
        return change.addcmul_(agreement, self.trend.square(), value=_OWN_WEIGHT)

    def _trust(self, speed: Tensor) -> None:
        room = (self.reach / self.gaussian.unit).clamp_(min=1.0)
        torch.maximum(_TRUSTED * room, _SPEED_UP * speed, out=self.trusted)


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
