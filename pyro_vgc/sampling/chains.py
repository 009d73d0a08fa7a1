"""The states of many MCMC chains, and their rank-normalised R̂ and ESS (Vehtari et al., 2021)."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import fft, special
from torch import Tensor

from ..density.target import by_chunks
from ..memory import CHUNK_ELEMENTS
from .settings import LIMITS, MCMC

# The span of a tail's quantiles from 0.1% to 1%, over that from 1% to 10%, is 0.73 for a normal.
_MIN_TAIL_RATIO = 0.5
# Its shortfall times the rejection rate in the last 2%. Steep but real tails stay below this.
_MAX_CUT = 0.025
# The rate of rejection, overall, at which that limit holds.
_USUAL_REJECTION = 0.03
# Many coordinates are all screened, and this many of the slowest are then judged in full: by the
# halves of the chains, which show those that are stuck, and by this many stretches in all.
_JUDGED, _STRETCHES = 24, 128
# In sds of the log density, below its least in the chains' second halves.
_COLD = 3.0
# Coordinates that are ranked together, few enough to stay in the cache.
_AT_ONCE = 16


class State(NamedTuple):
    """Of all chains, with what their kernel keeps of its `own`, and the gradients spent so far."""

    point: Tensor
    log_p: Tensor
    own: tuple[Any, ...] = ()
    gradients: int = 0


class Sampler(NamedTuple):
    """What warm-up gives: a kernel, its state, and how to retune it should sampling go badly.

    A kernel is immutable. It has `step(state)`, which gives the next state and a `Transition`, the
    `cost` of that in gradients, and a `field_size`.
    """

    kernel: Any
    state: State
    # Given the states (chains, iterations, p) so far.
    after_divergences: Callable[["Sampler", Tensor], "Sampler"] = lambda sampler, states: sampler
    after_random_walk: Callable[["Sampler", "Chains"], "Sampler"] = lambda sampler, _: sampler
    # A map from white noise to the posterior, if warm-up has learnt one.
    transport: Any = None
    max_gradients: int = MCMC.max_gradients


class Transition(NamedTuple):
    """One iteration of all chains; every field has one row per chain."""

    point: Tensor
    # The row of `Chains.field_noise` that has the state's white coordinates.
    place: Tensor
    log_p: Tensor
    acceptance: Tensor
    # The chance of rejection, but zero where the cause was a wall of the model's own.
    rejection: Tensor
    diverging: Tensor
    step_size: Tensor
    steps: Tensor


@dataclass(frozen=True)
class Chains:
    """Fields of shape (chains, iterations, ...), and the rows of any white coordinates."""

    history: Transition
    field_noise: Tensor
    divergences: int
    transitions: int
    # Whether the other coordinates are screened as white ones are, for a quick look.
    is_screened: bool = False

    @cached_property
    def _judged(self) -> tuple[Tensor, Tensor]:
        """The states (chains, iterations, k) of the coordinates that are judged, and which."""
        hyper, places, noise = self.history.point, self.history.place, self.field_noise
        own = torch.arange(hyper.shape[2])
        if self.is_screened:
            own = _slowest(len(own), places.numel(), lambda columns: hyper[..., columns])
        white = _slowest(noise.shape[1], places.numel(), lambda columns: noise[:, columns][places])
        own, white = own.to(hyper.device), white.to(hyper.device)
        states = torch.cat([hyper[..., own], noise[:, white][places].to(hyper)], 2)
        return states, torch.cat([own, hyper.shape[2] + white])

    def _for_all(self, judged: Tensor, others: float | Tensor) -> Tensor:
        size = self.history.point.shape[2] + self.field_noise.shape[1]
        return judged.new_full((size,), float(others)).index_copy(0, self._judged[1], judged)

    @cached_property
    def _mixing(self) -> tuple[Tensor, Tensor]:
        """Rank-normalised split R̂ and ESS, each the worse of location and spread."""
        r_hats, sizes = [], []
        for piece in self._judged[0].permute(2, 0, 1).split(_AT_ONCE):
            scores = _normal_scores(piece.flatten(1)).view(piece.shape)
            both = torch.stack([scores, scores.abs()])
            r_hats.append(_split_r_hat(both).amax(0))
            sizes.append(effective_size(both).abs().amin(0).clamp(max=piece[0].numel()))
        r_hat, ess = torch.cat(r_hats).nan_to_num(torch.inf), torch.cat(sizes).nan_to_num(0.0)
        r_hat, ess = r_hat.to(self.history.point), ess.to(self.history.point)
        return self._for_all(r_hat, r_hat.min()), self._for_all(ess, ess.max())

    @property
    def r_hat(self) -> Tensor:
        return self._mixing[0]

    @property
    def ess(self) -> Tensor:
        return self._mixing[1]

    @property
    def diverges(self) -> bool:
        return self.divergences > LIMITS.divergent_share * self.transitions

    @property
    def began_cold(self) -> bool:
        """Whether a chain began far below all later states. Ranks hide a few such draws."""
        log_p = self.history.log_p
        late = log_p[:, log_p.shape[1] // 2 :]
        return bool(log_p[:, 0].min() < late.min() - _COLD * late.std())

    @cached_property
    def cut_tails(self) -> Tensor:
        """For each coordinate, how abruptly the draws end in a tail where the chains struggle.

        Chains can agree, and hardly ever diverge, while all of them turn back from a funnel's
        neck. The mark of it is a margin whose last 1% is squeezed, with rejections just there.
        """
        points = self._judged[0][:, :-1].flatten(0, 1)
        rejection = self.history.rejection[:, 1:].flatten().to(points)
        if self.field_noise.shape[1]:  # long steps are rejected everywhere, which marks no place
            rejection = rejection - (rejection.mean() - _USUAL_REJECTION).clamp(min=0)
        count, found = len(points), []
        for piece in points.T.split(_AT_ONCE):
            ordered, order = (torch.from_numpy(each.T).to(piece.device) for each in _sorted(piece))
            sides = []
            for values, rows in ((ordered, order), (ordered.flip(0), order.flip(0))):
                outer, middle, inner = (values[int(count * level)] for level in (0.001, 0.01, 0.1))
                squeeze = _MIN_TAIL_RATIO - (middle - outer) / (inner - middle)
                evidence = squeeze * rejection[rows[: count // 50]].mean(0)
                sides.append(torch.where(evidence > _MAX_CUT, evidence, 0.0))
            found.append(torch.maximum(*sides))
        return self._for_all(torch.cat(found), 0.0)

    def halves(self) -> tuple["Chains", "Chains"]:
        """Every other chain, and the rest."""
        first, second = (Transition(*(each[k::2] for each in self.history)) for k in (0, 1))
        return replace(self, history=first), replace(self, history=second)

    def fewest_for(self, count: int) -> "Chains":
        """The first of them that suffice for `count` draws."""
        chains, length = self.history.log_p.shape
        if chains <= MCMC.shown_chains:
            return self
        needed = chains * MCMC.shown_efficiency * count / max(1.0, float(self.ess.min()))
        kept = math.ceil(max(MCMC.shown_chains, count / length, needed))
        return replace(self, history=Transition(*(each[:kept] for each in self.history)))

    def thinned(self, count: int) -> Transition:
        """Evenly spaced iterations, enough for `count` draws in all."""
        chains, length = self.history.log_p.shape
        kept = torch.linspace(length - 1, 0, math.ceil(count / chains)).round().long().flip(0)
        return Transition(*(field[:count, kept] for field in self.history))


def _slowest(size: int, count: int, states_of: Callable[[Tensor], Tensor]) -> Tensor:
    """Of this many coordinates, with `count` states each."""
    if size <= 2 * _JUDGED:
        return torch.arange(size)
    width, columns = max(1, CHUNK_ELEMENTS // count), torch.arange(size, device="cpu")
    (found,) = by_chunks(lambda some: [_slowness(states_of(some)).T], width, columns)
    return found.T.nan_to_num(torch.inf).topk(_JUDGED).indices.unique()


def _slowness(states: Tensor) -> Tensor:
    """The variance of long and of short stretches' means, over that of the states."""
    states = states if states.itemsize > 2 else states.float()
    few = states[:, :: max(1, states.shape[1] // 4)].flatten(0, 1)
    centre = few.median(0).values
    # Bounded, as ranks are, or a heavy tail would hide a chain that is stuck.
    offsets = ((states - centre) / (3 * (few - centre).abs().median(0).values)).float().tanh_()
    found = []
    parts = max(1, min(_STRETCHES // len(states), states.shape[1]) // 2)
    length = states.shape[1] // (2 * parts)
    for values in (offsets, offsets.abs()):
        short = values[:, : 2 * parts * length].unflatten(1, (2, parts, length)).mean(3)
        variance = values.square().mean((0, 1)) - short.mean((0, 1, 2)).square()
        found.append(torch.stack([short.mean(2).var((0, 1)), short.var((0, 1, 2))]) / variance)
    return torch.maximum(*found)


def _sorted(rows: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each row's values and their places. NumPy sorts several times as fast as torch."""
    values = rows.cpu().contiguous().numpy()
    order = values.argsort()
    return np.take_along_axis(values, order, 1), order


def _normal_scores(rows: Tensor) -> Tensor:
    """Of each row's ranks, in float32 on the CPU."""
    (ordered, order), places = _sorted(rows), np.arange(rows.shape[1])
    # Ties share a rank, or chains that are stuck at one point would seem to mix.
    is_new = np.diff(ordered, prepend=-np.inf) > 0
    ranks = np.maximum.accumulate(places * is_new, 1)
    levels = special.ndtri((places + 0.5) / len(places)).astype(np.float32)
    np.put_along_axis(scores := np.empty(order.shape, np.float32), order, levels[ranks], 1)
    return torch.from_numpy(scores)


def _variances(states: Tensor) -> tuple[Tensor, Tensor]:
    """Of states (..., chains, iterations): within chains, and Gelman's of the posterior."""
    means, length = states.mean(-1, keepdim=True), states.shape[-1]
    within = (states - means).square().sum(-1).mean(-1) / (length - 1)
    return within, within * (1 - 1 / length) + means[..., 0].var(-1)


def _split_r_hat(states: Tensor) -> Tensor:
    half = states.shape[-1] // 2
    within, whole = _variances(torch.cat([states[..., :half], states[..., -half:]], -2))
    return (whole / within).sqrt()


def effective_size(states: Tensor) -> Tensor:
    """By Geyer's initial monotone sequence of autocorrelations."""
    count, length = states.shape[-2:]
    padded = fft.next_fast_len(2 * length, real=True)
    spectrum = torch.fft.rfft(states - states.mean(-1, keepdim=True), padded)
    power = (spectrum.real.square() + spectrum.imag.square()).mean(-2)
    products = torch.fft.irfft(power, padded)[..., :length]
    covariances = (products / torch.arange(length, 0, -1).to(states)).movedim(-1, 0)
    within, whole = _variances(states)
    correlations = 1 - (within - covariances) / whole
    pairs = correlations[1] + 1, correlations[2 : length // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    return count * length / (2 * (pairs[0] + pairs[1].clamp(min=0).cummin(0).values.sum(0)) - 1)
