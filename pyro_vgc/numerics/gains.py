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
_NEUTRAL, _MOST_CHANGE = K("NEU", -0.02), 0.7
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
    """A kind of parameter's gain: from afar and from nearby, and the least and the most.

    It is kept at no less than `lowest`. Chance seldom brings it back from there to `least`.
    """

    far: float
    near: float
    least: float
    most: float
    lowest: float


_LOW = K("LOW", 0.1)
_MEAN = _Kind(far=1.0, near=_LOW, least=1.0, most=1e30, lowest=_LOW)
# Scales that outrun the means prune a network's units, or a factor model's factors, too early.
_SCALE = _Kind(far=K("SC0", 3), near=_LOW, least=1.0, most=K("SC1", 3), lowest=_LOW)
_SKEW = _Kind(far=K("SK0", 3), near=1.0, least=K("SKL", 0.3), most=3.0, lowest=K("SKL", 0.3))
# These are many, and the noise of their steps can cost more than they gain.
_CORRELATION = _Kind(far=K("CO0", 0.1), near=1.0, least=K("COL", 0.1), most=K("COM", 1), lowest=K("COL", 0.1))
_OTHER = _Kind(far=1.0, near=1.0, least=1.0, most=1.0, lowest=1.0)
_KINDS = (_MEAN, _SCALE, _SKEW, _CORRELATION, _OTHER)
_RATE, _HARDY_RATE, _HARDY_SIZE, _MOST_BOOST, _NOISY = K("RATE", .0201), 0.1, 64, K("BOOST", 20), 6
_AGEING, _LATE, _CHANCE = K("AGE", 200), K("LATE", 0.07), 0.15


class _Tally(NamedTuple):
    calls: Any
    steps: Any
    path: Any
    windows: Any
    rate: Any
    ceiling: Any
    boost: Any
    is_far: Any


_LOG_UNIT = K("LU", 1.5)


class SiteShape(NamedTuple):
    size: int
    is_logarithmic: bool


class Gains(Resizable):
    """Those of one part, whose sites have these `sizes`."""

    state: Tensor

    def __init__(self, part: Part, sites: Sequence[SiteShape]) -> None:
        super().__init__("state", part.gaussian.origin)
        self._attach = partial(_Rprop, part, sites)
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
        self, part: Part, sites: Sequence[SiteShape], state: Tensor, reach: Tensor | None
    ) -> None:
        self.gaussian, self.size = part.gaussian, part.size
        sizes = [site.size for site in sites]
        longest = [_LOG_UNIT if site.is_logarithmic else math.inf for site in sites]
        self.parameters, groups = zip(*_grouped(part, sizes), strict=True)
        self.groups = torch.cat([own.reshape(-1) for own in groups]).to(state.device)
        self.kinds = _Kind(*state.new_tensor(_KINDS).repeat_interleave(len(sizes), 0).T)
        self.longest = state.new_tensor(longest)[self.groups[: self.size]]
        self.is_scale = (self.groups // len(sizes) == _KINDS.index(_SCALE)).nonzero()[:, 0]
        lengths = [len(_Tally._fields), self.size, self.size, 5 * len(self.groups)]
        if is_new := not state.numel():
            state.data = state.new_zeros(sum(lengths))
        tally, self.reach, self.trusted, rows = state.data.split(lengths)
        self.tally = _Tally(*tally[:, None])
        self.last, self.moved, self.gain, self.direction, self.trend = rows.view(5, -1)
        # The gain in force less 1, and the share of the optimiser's steps that it applies to.
        self.extra, self.share = torch.empty_like(self.gain), state.new_ones(1)
        self.calls = 0 if is_new else int(self.tally.calls)

        lengths = [parameter.numel() for parameter in self.parameters]
        is_small = state.is_cpu and max(lengths) <= _FEW
        self.array = partial(Tensor.numpy, force=True) if is_small else Tensor.detach
        pieces = (row.split(lengths) for row in (self.last, self.extra, self.moved))
        self.arrays = [[*map(self.array, own)] for own in zip(*pieces, strict=True)]
        self.counts = _Tally(*map(self.array, self.tally))
        self.trusted_steps, self.step_share = self.array(self.trusted), self.array(self.share)
        if is_new:
            self._start(reach)
        self._bound()

    def _start(self, reach: Tensor | None) -> None:
        unit = self.gaussian.unit
        self.reach.copy_(unit if reach is None else reach)
        self.gain.copy_(self._by_entry(self.kinds.near if reach is None else self.kinds.far))
        if reach is not None:
            self.gain[: self.size] = _FIRST_UNIT * reach / unit
        is_hardy = reach is None and self.size <= _HARDY_SIZE
        self.tally.ceiling.fill_(_HARDY_RATE if is_hardy else _RATE)
        self.tally.is_far.fill_(reach is not None)
        self.tally.boost.fill_(1.0)
        self._trust(torch.zeros_like(unit))
        self._note_values()

    def _by_entry(self, by_group: Any) -> Tensor:
        found: Tensor = by_group.index_select(0, self.groups)
        return found

    def _bound(self) -> None:
        kinds, tally = self.kinds, self.tally
        most = torch.where(kinds.most > 1, kinds.most * tally.boost, kinds.most)
        self.gain.clamp_(self._by_entry(kinds.lowest), self._by_entry(most))
        torch.maximum(self.gain, self._by_entry(kinds.least), out=self.extra)
        self.extra[self.is_scale] *= (self.longest / self.gaussian.unit).clamp(max=1.0) ** K('SP', 1)
        self.extra.sub_(1)
        torch.div(tally.ceiling, tally.rate, out=self.share).clamp_(max=1.0)
        # Where either cannot be read without waiting for another device, assume the worst.
        self.is_cut = not self.share.is_cpu or bool(self.share < 1)
        self.is_rate_known = self.share.is_cpu and bool(tally.rate > 0)

    def _note_values(self) -> None:
        torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters], out=self.last)

    def advance(self, steps_apart: float) -> None:
        self.calls += 1
        period, window = math.ceil(steps_apart / _OFTEN), max(_WINDOW, _VISITS * steps_apart)
        if not self.is_rate_known:
            self._read_first_step()
        if self.is_cut:
            period = 1
        if not self.calls % period:
            with np.errstate(all="ignore"):
                self._stretch(0, period)
                seldom = 1 if self.is_cut else period * _SELDOM
                if self.calls >= window or not self.calls % seldom:
                    for index in range(1, len(self.parameters)):
                        self._stretch(index, seldom)
            if self.calls >= window:
                self._review(window, steps_apart)
        self.counts.calls[:] = self.calls

    @torch.no_grad()
    def _read_first_step(self) -> None:
        """Adam's is its learning rate."""
        tally = self.tally
        size = (self.parameters[0] - self.last[: self.size]).abs().max()
        is_first = (tally.rate == 0) & (size > 0)
        tally.rate.add_(size * is_first)
        boost = torch.where(is_first * tally.is_far > 0, _RATE / size, 1.0).clamp_(1.0, _MOST_BOOST)
        tally.boost.mul_(boost)
        self.gain.mul_(boost)
        self._bound()

    def _stretch(self, index: int, steps: int) -> None:
        last, extra, moved = self.arrays[index]
        trusted = _TRUSTED_SHAPE if index else self.trusted_steps
        value, xp = self.array(self.parameters[index]).reshape(-1), namespace(last)
        step, trusted = value - last, trusted if steps == 1 else trusted * steps
        if not index:
            length = abs(step).mean()
            self.counts.path[:] += length
            self.counts.steps[:] += steps * (length > 0)
        if self.is_cut:
            step *= self.step_share
            value[:] = last + step
        added = xp.clip(step * extra, -trusted, trusted)
        if index:
            value += added
        else:  # the mean's parameter passes through sinh, so its origin takes what is added
            basis, origin = self.array(self.gaussian.basis), self.array(self.gaussian.origin)
            origin += basis @ added if basis.ndim == 2 else basis * added
        moved += step
        moved += added
        last[:] = value

    @torch.no_grad()
    def _review(self, window: float, steps_apart: float) -> None:
        """Several particles may share one step, so a window of calls need not be one of steps."""
        tally, self.calls = self.tally, 0
        is_due = (tally.steps >= window).to(tally.steps)
        if is_due.is_cpu and not is_due:  # another device is not waited for, but multiplies by it
            return
        direction, speed = self.moved.sign(), self.moved[: self.size].abs() / _WINDOW
        self.gain.mul_(self._log_change(direction).mul_(is_due).exp_())
        self.trend.lerp_(self.direction, _MEMORY * is_due)
        self.direction.lerp_(direction, is_due)
        length = tally.path / tally.steps.clamp(min=1) * steps_apart**0.5
        tally.rate.lerp_(tally.rate.clamp(length / K("RL", 2), _NOISY * length), is_due)
        tally.windows.add_(is_due)
        for total in (self.moved, tally.steps, tally.path):
            total.mul_(1 - is_due)

        growth = self.gaussian.rebase()
        self._trust(speed / growth)
        self._note_values()
        self.gain[: self.size].div_(growth**_KEPT).clamp_(max=_WIND_UP * tally.boost * self.trusted)
        self._bound()

    def _log_change(self, direction: Tensor) -> Tensor:
        agreement = direction * self.trend
        totals, turns, counts = (
            direction.new_zeros(len(self.kinds.far)).index_add_(0, self.groups, own)
            for own in (agreement, direction * self.direction, direction.abs())
        )
        counts = counts.clamp(min=1)
        age = (self.tally.windows / _AGEING).clamp(max=1.0)
        neutral = _NEUTRAL + _LATE * age + _CHANCE * counts.rsqrt()
        weights = (_SITE_WEIGHT * counts**_SITE_POWER).clamp(max=_MOST_WEIGHT)
        change = self._by_entry((weights * ((totals + K('TURN', .5) * turns.clamp(max=0)) / counts - neutral)).clamp(max=_MOST_CHANGE))
        return change.addcmul_(agreement, self.trend.square(), value=_OWN_WEIGHT)

    def _trust(self, speed: Tensor) -> None:
        room = (self.reach / self.gaussian.unit).clamp_(min=1.0)
        trusted = torch.maximum(_TRUSTED * room, _SPEED_UP * speed)
        torch.minimum(trusted, _TRUSTED * self.longest / self.gaussian.unit, out=self.trusted)


def _grouped(part: Part, sizes: Sequence[int]) -> Iterator[tuple[Tensor, Tensor]]:
    """Each parameter, and a number for the kind and the site of each of its entries."""
    gaussian: Any = part.gaussian
    sites = torch.repeat_interleave(torch.tensor(sizes, device="cpu"))
    mean, scale, skew, correlation, other = (sites + k * len(sizes) for k in range(len(_KINDS)))
    yield gaussian.loc, mean
    if isinstance(gaussian, FullGaussian):
        yield gaussian.tril, correlation[:, None].repeat(1, part.size).diagonal_scatter(scale)
    else:
        yield gaussian.log_scale, scale
    if isinstance(gaussian, FactorGaussian):
        yield gaussian.factor, correlation.expand(gaussian.factor.shape)
    skew = skew if part.order is None else skew[part.order.cpu()]
    for block, own in zip(part.blocks, skew.split(part.sizes), strict=True):
        for parameter in block.parameters():
            yield parameter, (own if isinstance(block, SkewMargins) else other[0]).expand(parameter.shape)
