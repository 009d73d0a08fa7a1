"""What `fit` found out about its own answer."""

from dataclasses import dataclass, field

from . import markup


class UnreliableFitWarning(UserWarning):
    """The draws of `fit` cannot be trusted."""


@dataclass(frozen=True)
class Mode:
    """One of the posterior's modes."""

    #: Its share of the mass.
    share: float
    #: The index of the mode of which it is a mere relabelling, by flipped signs or swapped labels.
    relabels: int | None = None


@dataclass(frozen=True)
class AttemptReport:
    """One of the ways that `fit` tried."""

    strategy: str
    #: "importance", "mcmc", or None if it got no further than a variational fit.
    correction: str | None
    #: "reliable", or why it was left.
    outcome: str
    #: Whether the draws are its.
    chosen: bool
    #: Its share of all the work that was done, which is counted in numbers touched.
    work: float
    seconds: float = field(compare=False)

    def __str__(self) -> str:
        how = {"importance": ", then importance sampling", "mcmc": ", then MCMC"}
        title = self.strategy + how.get(self.correction or "", "") * ("NUTS" not in self.strategy)
        return f"{title} ({self.work:.0%} of the work): {self.outcome}"


@dataclass(frozen=True)
class Diagnostics:
    """A figure is None where it does not apply or could not be found."""

    #: Whether the draws passed every check that they need.
    reliable: bool
    #: One sentence or two: the verdict, the worst sites and what to try.
    verdict: str
    #: False if the fit was interrupted, ran out of time or never settled. Of a minibatched guide
    #: that does not pass `check`: whether its training is known to have converged.
    converged: bool
    #: "importance", "mcmc", or None for the pure variational answer.
    correction: str | None = None
    #: Shape of the importance weights' upper tail; they are usable below 0.7.
    pareto_k: float | None = None
    #: Effective draws behind the answer: of the chains after MCMC, else of the weights.
    ess: float | None = None
    elbo: float | None = None
    log_evidence: float | None = None
    log_evidence_error: float | None = None
    r_hat: float | None = None
    divergences: int | None = None
    #: The share of the fit's draws at which the model raised an error or gave NaN.
    failed_fraction: float | None = None
    worst_sites: tuple[str, ...] = ()
    #: The checks that could not be made, each with its reason.
    unchecked: tuple[str, ...] = ()
    #: Why the model ran one draw at a time, if it did.
    why_slow: str | None = None
    #: The modes that the draws cover, heaviest first. Empty if they were not counted.
    modes: tuple[Mode, ...] = ()
    #: Of a minibatched guide: the sites that training would still move, and by how many sds.
    moves: tuple[tuple[str, float], ...] = ()
    #: What was tried, in the order in which the attempts ended.
    attempts: tuple[AttemptReport, ...] = ()
    #: Those of MCMC behind the draws, which may be thinned. `divergences` are among these.
    transitions: int | None = None
    #: What its problems call for: "go_on", "longer", "shorter_steps", "mcmc", "modes", "other".
    remedies: tuple[str, ...] = ()

    def _repr_html_(self) -> str:
        shown = vars(self) | {"modes": tuple(mode.share for mode in self.modes)}
        shown["moves"] = tuple(f"{name}: {size:.2g}" for name, size in self.moves)
        shown["attempts"] = tuple(map(str, self.attempts))
        shown = {n: v for n, v in shown.items() if v not in (None, ()) and n != "verdict"}
        return markup.block(markup.paragraphs([self.verdict]), markup.figures(shown))
