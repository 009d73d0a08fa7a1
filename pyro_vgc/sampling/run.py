"""Running chains within a budget of gradients, until they suffice or clearly never will."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..memory import MAX_KEPT_ELEMENTS
from .buffer import DrawBuffer
from .chains import Chains, Sampler, Transition
from .settings import LIMITS, MCMC

# Transitions that show chains to be stuck, however much of the budget is left.
_ENOUGH = 10_000
# So few coordinates are as quick to judge as to screen.
_FEW = 64
# Chains that fall short by under this share may pass their limit by as much, to save a fresh start.
_GRACE = 0.4


def _shortfall(chains: Chains, ess: float, r_hat: float) -> float:
    """How many times longer the chains must be; R̂ − 1 falls as 1 / length if they mix at all."""
    too_few = ess / max(float(chains.ess.min()), 1.0)
    return max(too_few, (float(chains.r_hat.max()) - 1) / (r_hat - 1))


@dataclass
class _Stretch:
    """The iterations since the step size last changed."""

    began: int
    buffer: DrawBuffer
    stride: int = 1
    iterations: int = 0
    divergences: int = 0
    # The parts of a `Transition`, each (chains, room, ...), of which `length` are filled.
    kept: list[Tensor] = field(default_factory=list)
    length: int = 0

    @classmethod
    def after(cls, earlier: Chains, sampler: Sampler, buffer: DrawBuffer) -> "_Stretch":
        count, length = earlier.history.log_p.shape
        iterations = earlier.transitions // count
        began = sampler.state.gradients - int(iterations * sampler.kernel.cost)
        stride = max(1, round(iterations / length))
        stretch = cls(began, buffer, stride, iterations, earlier.divergences)
        for moved in map(Transition, *(each.unbind(1) for each in earlier.history)):
            stretch._keep(moved, moved.point[:, :0])
        # With no room to spare, the next iteration makes it, in the wider of the two dtypes.
        stretch.kept = [*stretch.history()]
        return stretch

    def history(self, step: int = 1) -> Transition:
        return Transition(*(each[:, : self.length : step].clone() for each in self.kept))

    def extend(self, sampler: Sampler, block: int, may_abandon: bool) -> tuple[Sampler, Chains]:
        state, count = sampler.state, len(sampler.state.point)
        allowed = LIMITS.divergent_share * count * max(self.iterations + block, 50)
        for _ in range(block):
            state, moved = sampler.kernel.step(state)
            self.divergences += int(moved.diverging.sum())
            if self.iterations % self.stride == 0:
                self._keep(moved, state.point[:, moved.point.shape[1] :])
            self.iterations += 1
            if may_abandon and self.divergences > allowed and self.length >= 10:
                break
        history = self.history()
        chains = Chains(history, self.buffer.rows, self.divergences, self.iterations * count, True)
        if history.point.shape[2] <= _FEW or _shortfall(chains, LIMITS.ess, LIMITS.r_hat) <= 1:
            chains = replace(chains, is_screened=False)  # no verdict rests on the screen
        return sampler._replace(state=state), chains

    def _keep(self, moved: Transition, field_noise: Tensor) -> None:
        if self.buffer.count + len(field_noise) > self.buffer.capacity:
            self._thin()
        self._append(moved._replace(place=self.buffer.put(field_noise)))

    def _thin(self) -> None:
        """Drops every other state, and moves the fields of the rest to the buffer's start."""
        thinned = self.history(2)
        earlier, self.buffer.count = self.buffer.rows, 0
        for places in thinned.place.unbind(1):
            places.copy_(self.buffer.put(earlier[places]))
        self.kept, self.length = [*thinned], thinned.place.shape[1]
        self.stride *= 2

    def _append(self, moved: Transition) -> None:
        """In place: small tensors kept between large temporaries fragment the heap."""
        parts = [each[:, None] for each in moved]
        if not self.kept:
            self.kept = [each.clone() for each in parts]
        elif self.length == self.kept[0].shape[1]:
            pairs = zip(self.kept, parts, strict=True)
            self.kept = [torch.cat([old, new.expand_as(old)], 1) for old, new in pairs]
        for whole, new in zip(self.kept, parts, strict=True):
            whole[:, self.length] = new[:, 0]
        self.length += 1


def run_chains(
    sampler: Sampler,
    *,
    wanted_ess: float,
    wanted_draws: int,
    retries: int = MCMC.retries,
    earlier: Chains | None = None,
) -> Iterator[tuple[Sampler, Chains]]:
    """After each block of iterations. The chains share their memory with the next block's.

    They begin with any `earlier` ones, which have no white coordinates.
    """
    points, size = sampler.state.point, sampler.kernel.field_size
    block = first_block = max(30, math.ceil(wanted_draws / len(points)))
    most = MAX_KEPT_ELEMENTS // max(1, points.shape[1] - size, size)
    most = min(most, MCMC.states_per_draw * max(wanted_draws, 4 * LIMITS.ess))
    most = max(most, 2 * (first_block + 1) * len(points))
    stretch, cuts = None, 0
    if earlier:
        most = max(most, 2 * earlier.history.log_p.numel())
        stretch = _Stretch.after(earlier, sampler, DrawBuffer(size, wanted_draws, most, points))
    while True:
        began = sampler.state.gradients
        stretch = stretch or _Stretch(began, DrawBuffer(size, wanted_draws, most, points))
        sampler, chains = stretch.extend(sampler, block, may_abandon=retries > 0)
        if is_complete := stretch.length * len(points) >= wanted_draws:
            yield sampler, chains

        used = sampler.state.gradients
        spent, left = used - stretch.began, sampler.max_gradients - used
        growth = _shortfall(chains, wanted_ess, 1 + 0.8 * (LIMITS.r_hat - 1))
        growth = max(growth, wanted_draws / chains.history.log_p.numel())
        # Tail quantiles are noisy, so they are judged only on chains that seem finished.
        is_cut = is_complete and growth <= 1 and bool(chains.cut_tails.any())
        if chains.diverges or is_cut:
            # A cut that shorter steps do not cure has only moved, and looking again and again
            # would in the end overlook it.
            if not retries or (cuts := cuts + is_cut) > 1:
                return
            sampler = sampler.after_divergences(sampler, chains.history.point)
            stretch, block = None, first_block
            retries = retries - 1 if left / sampler.kernel.cost > 2 * first_block else 0
            continue
        short = MCMC.least_length * wanted_draws / stretch.iterations
        growth = max(growth, short) if sampler.transport and growth <= 1 else growth
        if chains.began_cold and left > spent:  # then that was still warm-up
            stretch, block = None, first_block
            continue
        needed = spent * _shortfall(chains, LIMITS.ess, LIMITS.r_hat)
        if spent < needed < (1 + _GRACE) * spent:
            left += int(_GRACE * sampler.max_gradients)
        patience = 1.5 if spent > left / 5 else 4 if chains.transitions >= _ENOUGH else math.inf
        if growth <= 1 or left <= 0 or needed > patience * (spent + left):
            return
        if chains.ess.min() < MCMC.random_walk * chains.transitions:
            sampler = sampler.after_random_walk(sampler, chains)
        more = stretch.iterations * min(1.1 * growth - 1, 1.5)
        block = max(10, math.ceil(min(more, left / sampler.kernel.cost)))
