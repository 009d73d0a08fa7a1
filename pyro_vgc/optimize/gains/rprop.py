"""Applying one part's gains to its steps, and reviewing them after each window of steps."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...family.arrays import namespace
from ...family.modules import Part
from .kinds import RANGES, Kind, Range, SiteShape, entries
from .settings import SETTINGS

# Up to this many numbers in a parameter, NumPy is the faster.
_FEW = 2**14


class _Scalars(NamedTuple):
    # In this window: calls, those that followed a step, and the sum of the means' mean steps.
    calls: Any
    steps: Any
    path: Any
    windows: Any
    # The learning rate as the steps show it, 0 before the first; and the most that is borne.
    rate: Any
    ceiling: Any
    # How many times the usual gains a start from afar gets for a low rate.
    boost: Any
    is_far: Any


def state_size(part: Part) -> int:
    return len(_Scalars._fields) + 2 * part.size + 4 * sum(map(torch.numel, part.parameters()))


def _unpacked(past: Tensor) -> tuple[Tensor, Tensor]:
    """The trend before the last window, and the direction of that one."""
    direction = (past / 2).round()
    return past - 2 * direction, direction


class Rprop:
    """All that it must remember is in `state`, which it starts if that is all zero.

    In each of the state's rows the parameters lie end to end, the means first.
    """

    def __init__(
        self, part: Part, sites: Sequence[SiteShape], state: Tensor, reach: Tensor | None
    ) -> None:
        self.gaussian, self.size = part.gaussian, part.size
        self.parameters, kinds, coordinates = entries(part)
        site_of = torch.repeat_interleave(torch.tensor([s.size for s in sites], device="cpu"))
        groups = kinds * len(sites) + site_of[coordinates]  # one kind at one site
        self.groups = groups.to(state.device)
        self.scales, self.shapes = (
            (kinds == kind).nonzero()[:, 0].to(state.device) for kind in (Kind.SCALE, Kind.SHAPE)
        )
        self.shaped = coordinates[kinds == Kind.SHAPE].to(state.device)
        ranges = state.new_tensor([RANGES[kind] for kind in Kind])
        self.ranges = Range(*ranges.repeat_interleave(len(sites), 0).T)
        longest = [SETTINGS.log_scale if site.is_logarithmic else math.inf for site in sites]
        self.longest = state.new_tensor(longest)[self.groups[: self.size]]

        lengths = [len(_Scalars._fields), self.size, self.size, 4 * len(groups)]
        is_new = not state.any()
        scalars, self.reach, self.trusted, rows = state.split(lengths)
        self.scalars = _Scalars(*scalars[:, None])
        # `moved` is over this window. `past` is the trend before the last window, plus twice the
        # direction of that one: a single row, since a saved guide holds them all.
        self.last, self.moved, self.gain, self.past = rows.view(4, -1)
        # The gain in force less 1, and the share of the optimiser's steps that it applies to.
        self.extra, self.share = torch.empty_like(self.gain), state.new_ones(1)
        self.steps_apart = 1.0
        self.calls = 0 if is_new else int(self.scalars.calls)
        self._share_memory(is_small=state.is_cpu and max(map(torch.numel, self.parameters)) <= _FEW)
        if is_new:
            self._start(reach)
        self._bound()

    def _share_memory(self, is_small: bool) -> None:
        """Views of the state, for the work of every step."""
        self.array: Callable[[Tensor], Any]
        self.array = partial(Tensor.numpy, force=True) if is_small else Tensor.detach
        lengths = [parameter.numel() for parameter in self.parameters]
        pieces = (row.split(lengths) for row in (self.last, self.extra, self.moved))
        self.arrays: Any = [[*map(self.array, own)] for own in zip(*pieces, strict=True)]
        self.counts = _Scalars(*map(self.array, self.scalars))
        self.trusted_array, self.share_array = self.array(self.trusted), self.array(self.share)

    def _start(self, reach: Tensor | None) -> None:
        unit, scalars = self.gaussian.unit, self.scalars
        self.reach.copy_(unit if reach is None else reach)
        self.gain.copy_(self._by_entry(self.ranges.near if reach is None else self.ranges.far))
        if reach is not None:
            self.gain[: self.size] = SETTINGS.first_unit * reach / unit
        near = SETTINGS.hardy_rate if self.size <= SETTINGS.hardy_size else SETTINGS.rate
        scalars.ceiling.fill_(near if reach is None else SETTINGS.first_rate)
        scalars.is_far.fill_(float(reach is not None))
        scalars.boost.fill_(1.0)
        self.trusted.copy_(self._trust_region())
        self._note_values()

    def advance(self, steps_apart: float) -> None:
        self.calls += 1
        self.steps_apart = steps_apart
        if not self.is_rate_known:
            self._read_first_step()
        window = max(SETTINGS.window, SETTINGS.visits * steps_apart)
        period = 1 if self.is_cut else math.ceil(steps_apart / SETTINGS.often)
        if not self.calls % period:
            with np.errstate(all="ignore"):
                self._apply(0, period)
                seldom = 1 if self.is_cut else period * SETTINGS.seldom
                if self.calls >= window or not self.calls % seldom:
                    for index in range(1, len(self.parameters)):
                        self._apply(index, seldom)
            if self.calls >= window:
                self._review(window)
        self.counts.calls[:] = self.calls

    @torch.no_grad()
    def _read_first_step(self) -> None:
        """Adam's is its learning rate."""
        scalars = self.scalars
        size = (self.parameters[0] - self.last[: self.size]).abs().max()
        is_first = (scalars.rate == 0) & (size > 0)
        scalars.rate.add_(size * is_first)
        boost = torch.where(is_first * scalars.is_far > 0, SETTINGS.rate / size, 1.0)
        scalars.boost.mul_(boost.clamp_(1.0, SETTINGS.most_boost))
        self.gain.mul_(boost)
        # How seldom rows are visited was not known before.
        self.trusted.lerp_(self._trust_region(), is_first.to(size))
        self._bound()

    def _apply(self, index: int, steps: int) -> None:
        """To one parameter's move over so many steps."""
        last, extra, moved = self.arrays[index]
        value = self.array(self.parameters[index]).reshape(-1)
        step = value - last
        if not index:
            length = abs(step).mean()
            self.counts.path[:] += length
            self.counts.steps[:] += steps * (length > 0)
        if self.is_cut:
            step *= self.share_array
            value[:] = last + step
        if index and (slower := min(self.steps_apart / SETTINGS.rare, self.steps_apart**0.5)) > 1:
            extra = namespace(last).clip((extra + 1) / slower, 0, SETTINGS.most_rare) - 1
        trusted = steps * (SETTINGS.trusted_other if index else self.trusted_array)
        added = namespace(last).clip(step * extra, -trusted, trusted)
        if index:
            value += added
        else:  # the mean's parameter passes through sinh, so its origin takes what is added
            basis, origin = self.array(self.gaussian.basis), self.array(self.gaussian.origin)
            origin += basis @ added if basis.ndim == 2 else basis * added
        moved += step
        moved += added
        last[:] = value

    @torch.no_grad()
    def _review(self, window: float) -> None:
        """Several particles may share one step, so a window of calls need not be one of steps."""
        scalars, self.calls = self.scalars, 0
        is_due = (scalars.steps >= window).to(scalars.steps)
        if is_due.is_cpu and not is_due:
            return
        direction, speed = self.moved.sign(), self.moved[: self.size].abs() / window
        trend, before = _unpacked(self.past)
        self.gain.mul_(self._log_change(direction, before, trend).mul_(is_due).exp_())
        self.past.lerp_(
            trend.lerp(before, SETTINGS.memory).clamp_(-0.99, 0.99) + 2 * direction, is_due
        )
        scalars.rate.lerp_(self._rate(), is_due)
        scalars.windows.add_(is_due)
        scalars.ceiling.lerp_(
            torch.full_like(is_due, SETTINGS.rate), SETTINGS.cooling * is_due * scalars.is_far
        )
        for total in (self.moved, scalars.steps, scalars.path):
            total.mul_(1 - is_due)

        growth = self.gaussian.rebase()
        speed, ageing = speed / growth, 1 + (scalars.windows / SETTINGS.half_age).square()
        self.trusted.copy_(self._trust_region(speed, ageing))
        self._note_values()
        # From afar the gains start high, and must not undo the whole fall of the rate.
        rate = (scalars.rate * self.share).lerp(SETTINGS.rate / scalars.boost, scalars.is_far)
        most = SETTINGS.wind_up * self._trust_region(speed) / rate.clamp(min=1e-12)
        self.gain[: self.size].div_(growth**SETTINGS.length_kept).clamp_(max=most)
        self._bound()

    def _log_change(self, direction: Tensor, before: Tensor, trend: Tensor) -> Tensor:
        agreement = direction * trend
        totals, turns, counts = (
            direction.new_zeros(len(self.ranges.far)).index_add_(0, self.groups, own)
            for own in (agreement, direction * before, direction.abs())
        )
        means = (totals + SETTINGS.turn_weight * turns.clamp(max=0)) / counts.clamp_(min=1)
        (first, late), age = SETTINGS.neutral, (self.scalars.windows / SETTINGS.ageing).clamp(max=1)
        neutral = first + (late - first) * age + SETTINGS.chance * counts.rsqrt()
        weights = SETTINGS.group_weight * counts**SETTINGS.group_power
        by_group = weights.clamp(max=SETTINGS.most_weight) * (means - neutral)
        change = self._by_entry(by_group.clamp(max=SETTINGS.most_change))
        return change.addcmul_(agreement, trend.square(), value=SETTINGS.own_weight)

    def _rate(self) -> Tensor:
        """Adam's steps for rows that it seldom sees are shorter by the root of how seldom."""
        scalars, (least, most) = self.scalars, SETTINGS.step_shares
        length = scalars.path / scalars.steps.clamp(min=1) * self.steps_apart**0.5
        highest = torch.maximum(length / least, SETTINGS.rate_decay * scalars.rate)
        rate: Tensor = scalars.rate.clamp(length / most, highest)
        return rate

    def _trust_region(self, speed: Tensor | float = 0.0, ageing: Tensor | float = 1.0) -> Tensor:
        """In units. `ageing` is how many times smaller time has made a share from afar."""
        unit, (near, far) = self.gaussian.unit, SETTINGS.trusted_shares
        is_far, carried = self.scalars.is_far, SETTINGS.carried
        afar = far / (ageing * is_far).clamp(min(self.steps_apart, carried), carried)
        room = (self.reach / unit).clamp_(min=1) * (near + (afar - near) * is_far)
        return room.clamp_(min=SETTINGS.speed_up * speed).clamp_(max=far * self.longest / unit)

    def _bound(self) -> None:
        """Work out what follows from the state."""
        ranges, scalars = self.ranges, self.scalars
        most = self._by_entry(ranges.most * torch.where(ranges.most > 1, scalars.boost, 1.0))
        most[self.scales] *= self._scales_release()
        self.gain.clamp_(self._by_entry(ranges.lowest), most)
        torch.maximum(self.gain, self._by_entry(ranges.least), out=self.extra)
        self.extra[self.shapes] /= self._haste()[self.shaped]
        self.extra[self.scales] *= (self.longest / self.gaussian.unit).clamp(max=1.0).square()
        self.extra.sub_(1)
        rate = scalars.rate.clamp(max=SETTINGS.most_rate)
        torch.div(scalars.ceiling, rate, out=self.share).clamp_(max=1.0)
        self.is_cut = not self.share.is_cpu or bool(self.share < 1)
        self.is_rate_known = self.share.is_cpu and bool(scalars.rate > 0)

    def _scales_release(self) -> Tensor:
        """How many times the usual limit each scale's gain may be."""
        trend, _ = _unpacked(self.past[self.scales])
        is_safe = (trend < 0) | (self.gaussian.unit < SETTINGS.narrow * self.reach)
        release: Tensor = 1 + SETTINGS.release * is_safe * trend.abs() ** SETTINGS.release_power
        return release

    def _haste(self) -> Tensor:
        """A margin that is still on its way would skew towards the posterior, and stay so."""
        scalars = self.scalars
        rate = torch.where(scalars.rate > 0, scalars.rate, SETTINGS.rate) * scalars.is_far
        haste = self.extra[: self.size] * self.extra[self.scales] * (rate / SETTINGS.haste)
        return haste.clamp_(min=1)

    def _by_entry(self, by_group: Tensor) -> Tensor:
        return by_group.index_select(0, self.groups)

    def _note_values(self) -> None:
        torch.cat([parameter.detach().reshape(-1) for parameter in self.parameters], out=self.last)
