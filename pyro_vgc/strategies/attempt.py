"""What a strategy is given, and what it gives back."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from torch import Tensor

from ..family.modules import Family
from ..model.layout import Layout
from ..model.reading import Reading
from ..modes.finding import Modes
from ..optimize.gaussian import Start
from ..sampling.adaptive import Weights
from ..sampling.chains import Chains
from ..sampling.checks import Problem
from ..sampling.draws import Draws
from ..variational.options import Options
from .monitor import Monitor


class KeptDraws(NamedTuple):
    """Of earlier chains whose draws still count: their statistics, and what lay behind them."""

    statistics: dict[str, Tensor]
    transitions: int
    divergences: int


class Resumption(NamedTuple):
    """How an earlier result is to go on."""

    # The multiple of the usual budget, and any acceptance that NUTS is to aim at.
    effort: float = 1.0
    acceptance: float | None = None
    # Of chains that NUTS goes on from (chains, iterations, p).
    states: Tensor | None = None
    kept: KeptDraws | None = None


class Task(NamedTuple):
    reading: Reading
    options: Options
    num_samples: int
    correction: str | None
    monitor: Monitor
    # Joins a family to the model as written, as `guide.approximation.Approximation`.
    approximation: Callable[[Layout, Family], Any]
    # Whether a strategy may give way to a rerun in float64.
    may_use_float64: bool = False
    # Points (n, p) to search for modes from, besides the usual ones.
    hints: Tensor | None = None
    # Of a refit of a conditional copula: where the search for its peak starts (p,).
    guess: Tensor | None = None
    # Those that torch had when the fit began, which compiled chains may use.
    threads: int = 1
    resumption: Resumption = Resumption()


@dataclass(frozen=True)
class Component:
    """The fit to one mode, as far as it has come. `reading` has that mode's part of the density."""

    reading: Reading
    layout: Layout
    family: Family
    start: Start
    converged: bool = False
    elbo: float | None = None
    weights: Weights | None = None
    missed_modes: Problem | None = None
    # Points (n, p) of any mass that lies beyond the proposal's reach.
    distant: Tensor | None = None
    # Whether the proposal was a table of the margins, and whether its target has a gradient.
    is_table: bool = False
    has_gradient: bool = True
    # The correction that made the draws, and what is wrong with it.
    correction: str | None = None
    draws: Draws | None = None
    chains: Chains | None = None
    bridged_evidence: tuple[float, float] | None = None
    problem: Problem | None = None

    @property
    def log_evidence(self) -> tuple[float, float] | None:
        found = self.bridged_evidence or (self.weights and self.weights.pool.log_evidence)
        return found if found and math.isfinite(sum(found)) else None

    @property
    def ess(self) -> float | None:
        if self.chains:
            return float(self.chains.ess.min())
        return self.weights.pool.ess if self.weights else None


@dataclass(frozen=True)
class Attempt:
    """A whole answer: a component for each distinct mode, heaviest first, and their mixture."""

    components: tuple[Component, ...]
    layout: Layout
    family: Family
    draws: Draws | None
    elbo: float | None
    log_evidence: tuple[float, float] | None
    # What the search for modes found, whether or not the components cover it.
    modes: Modes | None
    # Each mode's share, and the index of the mode that it relabels. Empty if they were not counted.
    shares: tuple[tuple[float, int | None], ...] = ((1.0, None),)
    # What is wrong with the shares.
    problem: Problem | None = None
    # Whether its chains were judged with their labels aligned.
    is_relabelled: bool = False

    @classmethod
    def of(cls, only: Component, modes: Modes | None = None) -> "Attempt":
        return cls(
            (only,), only.layout, only.family, only.draws, only.elbo, only.log_evidence, modes
        )

    @property
    def chains(self) -> Chains | None:
        """Of the component whose chains agree least."""
        found = [component.chains for component in self.components if component.chains]
        return max(found, key=lambda chains: float(chains.r_hat.max()), default=None)

    @property
    def correction(self) -> str | None:
        return "mcmc" if self.chains else self.components[0].correction

    @property
    def misses_modes(self) -> bool:
        return any(component.missed_modes for component in self.components)

    @property
    def mode_count(self) -> float:
        """Of those that its search found, which is infinite if that did not end."""
        return 1 if not self.modes else self.modes.count if self.modes.is_complete else math.inf


class PutOff(NamedTuple):
    """The strategy would go on, but others that cost less should have their turn first."""

    why: str
    # What the rest is likely to cost, if that is known.
    work: float = 0.0


# A strategy takes the attempts before it, and yields ever better ones of its own, since it may be
# stopped at any time. It yields none if it does not apply, and raises `GiveWay` if it gives up.
# An attempt's family may be refined in place until its next attempt, and by no one else.
Attempts = Iterator[Attempt | PutOff]
Strategy = Callable[[Task, Sequence[Attempt]], Attempts]


def with_modes(attempts: Attempts, modes: Modes | None) -> Attempts:
    return (replace(each, modes=modes) if isinstance(each, Attempt) else each for each in attempts)
