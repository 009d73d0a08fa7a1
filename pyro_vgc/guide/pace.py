"""Making the optimiser's steps suit the fit as it stands, whatever the start was.

An optimiser such as Adam moves every parameter by about its learning rate. Before the next step,
that move is stretched by a gain, which grows while a parameter keeps its direction and falls when
it turns, as in Rprop (Riedmiller and Braun, 1993) and delta-bar-delta (Jacobs, 1988). Each Gaussian
is also measured afresh against itself, so that gradients stay whitened and clipping does not bias
them. Only the moves are read, so copies of a guide that take the same steps stay the same.
"""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..family.gaussians import FactorGaussian, FullGaussian
from ..family.margins import take
from ..family.mixture import MixtureFamily
from ..family.modules import Family, Part
from ..family.skew import SkewMargins
from ..model.layout import Layout

def K(n, d):
    return float(os.environ.get(n, d))

# Gains are reviewed after this many steps, and this many visits to each row of a subsampled site.
_WINDOW, _VISITS = K("WIN", 25), K("VIS", 3)
# The weight of the latest window in a parameter's trend.
_MEMORY = K("MEM", 0.3)
# The agreement with the trend at which a gain holds. Momentum alone gives about half of it.
_NEUTRAL = K("NEU", 0.1)
_ETA = K("ETA", 1)
# No more of a step than this is stretched, so that a larger learning rate does not compound.
_STRETCHED = 0.02
# From a plain start, a mean's first steps are this many times the learning rate and its range.
_FIRST_UNIT = K("UNIT", 5)


class _Gains(NamedTuple):
    """Of one kind of parameter: after a plain start, and the least and the most."""

    first: float
    least: float
    most: float


_LOCATION = _Gains(1.0, 1.0, 1e12)
_SCALE = _Gains(K("SC0", 2), 1.0, K("SC1", 5))
_SKEW = _Gains(K("SK0", 3), K("SKL", 0.3), 3.0)
# These are many, and the noise of their steps can cost more than they gain.
_CORRELATION = _Gains(K("CO0", 0.1), K("COL", 0.1), K("COM", 1))
_WEIGHTS = _Gains(K("WE0", 1), K("WEL", 1), 1.0)

# The rows of a track's state.
_LAST, _GAIN, _ANCHOR, _TREND = range(4)


@dataclass
class _Track:
    """A parameter or its diagonal, of shape (..., p), with the site of each of the p."""

    parameter: Tensor
    gains: _Gains
    sites: Tensor
    is_diagonal: bool = False
    # Its diagonal has a track of its own.
    is_square: bool = False

    @property
    def value(self) -> Tensor:
        return self.parameter.data.diagonal() if self.is_diagonal else self.parameter.data

    def bound(self, gain: Tensor) -> None:
        gain.clamp_(self.gains.least, self.gains.most)
        if self.is_square:
            gain.diagonal().fill_(1.0)


class _PartPace:
    """`state` has a column that counts the window's steps, and then one for each number."""

    def __init__(self, part: Part, tracks: list[_Track], state: Tensor) -> None:
        self.part, self.tracks, self.steps, self.calls = part, tracks, state[0, 0], 0
        pieces = state[:, 1:].split([track.value.numel() for track in tracks], 1)
        self.rows = [
            [row.view(track.value.shape) for row in piece]
            for track, piece in zip(tracks, pieces, strict=True)
        ]

    def reset(self, reach: Tensor | None) -> None:
        self.steps.zero_()
        for track, (last, gain, anchor, trend) in zip(self.tracks, self.rows, strict=True):
            last.copy_(track.value), anchor.copy_(track.value), trend.zero_()
            gain.fill_(1.0 if reach is None else track.gains.first)
            track.bound(gain)
        if reach is not None:
            basis = self.part.gaussian.basis
            unit = basis.diagonal() if basis.dim() == 2 else basis
            self.rows[0][_GAIN].copy_(_FIRST_UNIT * reach / unit).clamp_(min=1.0)

    def advance(self, window: float) -> None:
        for index, (track, (last, gain, _, _)) in enumerate(zip(self.tracks, self.rows, strict=True)):
            step = (value := track.value) - last
            if not index:  # several particles may share one step
                self.steps += step.any()
            if track.gains.most > 1:
                step.clamp_(-_STRETCHED, _STRETCHED)
            step.mul_(gain - 1)
            if index:
                value.add_(step)
            else:  # the mean's parameter passes through sinh
                self.part.gaussian.shift(step)
            last.copy_(value)
        self.calls += 1
        # On another device the count cannot be read without waiting for it.
        if float(self.steps) >= window if self.steps.is_cpu else self.calls >= window:
            self._review((self.steps >= window).to(self.steps))

    def _review(self, is_due: Tensor) -> None:
        self.calls = 0
        self.steps.mul_(1 - is_due)
        for track, (last, gain, anchor, trend) in zip(self.tracks, self.rows, strict=True):
            direction = (last - anchor).sign_()
            agreement = direction * trend
            agreement = torch.lerp(agreement, _site_means(agreement, track.sites), K("POOL", 0.5))
            gain.mul_(agreement.sub_(_NEUTRAL).mul_(is_due*_ETA).exp_())
            trend.lerp_(direction, _MEMORY * is_due)
            anchor.lerp_(last, is_due)
        self.rows[0][_GAIN].div_(self.part.gaussian.rebase())
        for track, (last, gain, anchor, _) in zip(self.tracks, self.rows, strict=True):
            track.bound(gain)
            anchor.add_(track.value - last)
            last.copy_(track.value)


class Pace(nn.Module):
    """The gains of a family. `state` is empty until they are first needed."""

    state: Tensor

    def __init__(self, layout: Layout, family: Family) -> None:
        super().__init__()
        self.register_buffer("state", family.like.new_empty(4, 0))
        # A mixture starts at its modes, and its shares have steps of their own.
        parts = [] if isinstance(family, MixtureFamily) else [p for p in family.parts if p.size]
        self._parts = list(zip(parts, _sites_by_part(layout), strict=bool(parts)))
        self._paces: list[_PartPace] = []
        self._layout = layout

    @torch.no_grad()
    def begin(self, reach: Tensor | None = None) -> None:
        """Forget all steps. `reach` (p,) is how far each mean may be from its place, if far."""
        self._attach(is_new=True)
        for pace, (_, names) in zip(self._paces, self._parts, strict=True):
            pace.reset(None if reach is None else reach[self._layout.columns(names).to(reach.device)])

    def advance(self, steps_apart: Mapping[str, float]) -> None:
        """Stretch the last step. `steps_apart` is how seldom each subsampled site's rows move."""
        if not self._parts:
            return
        if torch.jit.is_tracing():
            _Advance.apply(self.state, self, steps_apart)
            return
        self._advance(steps_apart)

    @torch.no_grad()
    def _advance(self, steps_apart: Mapping[str, float]) -> None:
        if not self.state.numel():
            self.begin()
        if not self._paces:
            self._attach(is_new=False)
        for pace, (_, names) in zip(self._paces, self._parts, strict=True):
            pace.advance(max(_WINDOW, _VISITS * steps_apart.get(names[0], 1.0)))

    def _attach(self, is_new: bool) -> None:
        tracks = [_tracks(part, self._layout, names) for part, names in self._parts]
        sizes = [1 + sum(track.value.numel() for track in own) for own in tracks]
        if is_new:
            self.state.data = self.state.new_zeros(4, sum(sizes))
        found = zip(self._parts, tracks, self.state.data.split(sizes or 1, 1), strict=bool(sizes))
        self._paces = [_PartPace(part, own, state) for (part, _), own, state in found]

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        """A state that was saved without gains starts them afresh."""
        saved, key = args[0], args[1] + "state"
        self.state.data = torch.empty_like(saved.setdefault(key, self.state[:, :0])).to(self.state)
        self._paces = []
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Any, recurse: bool = True) -> "Pace":
        super()._apply(fn, recurse)
        self._paces = []
        return self


class _Advance(torch.autograd.Function):
    """A traced loss runs no Python but that of such a node."""

    @staticmethod
    def forward(ctx: Any, state: Tensor, pace: Pace, steps_apart: Mapping[str, float]) -> Tensor:
        pace._advance(steps_apart)
        return state.new_zeros(())


def _sites_by_part(layout: Layout) -> list[list[str]]:
    sites = [site for site in layout.sites.values() if site.size]
    if (given := layout.hyperparameters) is not None:
        groups = [[s.name for s in sites if (s.name in given) == is_head] for is_head in (1, 0)]
    else:
        groups = [[s.name for s in sites if not s.is_local], *([s.name] for s in sites if s.is_local)]
    return [group for group in groups if group]


def _tracks(part: Part, layout: Layout, names: list[str]) -> list[_Track]:
    """The mean's comes first."""
    gaussian: Any = part.gaussian
    sizes = torch.tensor([layout.sites[name].size for name in names], device="cpu")
    sites = torch.repeat_interleave(sizes).to(gaussian.loc.device)
    tracks = [_Track(gaussian.loc, _LOCATION, sites)]
    if isinstance(gaussian, FullGaussian):
        tracks.append(_Track(gaussian.tril, _CORRELATION, sites, is_square=True))
        tracks.append(_Track(gaussian.tril, _SCALE, sites, is_diagonal=True))
    else:
        tracks.append(_Track(gaussian.log_scale, _SCALE, sites))
    if isinstance(gaussian, FactorGaussian):
        tracks.append(_Track(gaussian.factor, _CORRELATION, sites))
    for block, own in zip(part.blocks, take(sites, part.order).split(part.sizes), strict=True):
        if isinstance(block, SkewMargins):
            tracks.append(_Track(block.form, _SKEW, own))
    return tracks


def _site_means(values: Tensor, sites: Tensor) -> Tensor:
    """For each coordinate, the mean of (..., p) over its site."""
    values = values.reshape(-1, len(sites)).mean(0)
    sums, counts = (
        torch.zeros_like(values).index_add_(0, sites, x) for x in (values, torch.ones_like(values))
    )
    return (sums / counts)[sites]
