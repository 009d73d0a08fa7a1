"""What the stages share: the task, and the fit at two points on its way through them."""

from typing import NamedTuple

from torch import Tensor

from ..guide.approximation import Approximation
from ..model.reading import Reading
from ..numerics.start import Start
from ..sampling.checks import Problem
from .approximate import Variational
from .correct import Correction, correct, needs_chains
from .earlier import Earlier
from .monitor import Monitor
from .rounding import check_rounding
from .verdict import Verdict, judge
from .weigh import Weights, weigh_again


class Job(NamedTuple):
    reading: Reading
    blank: Approximation
    draws: int
    method: str | None
    monitor: Monitor
    # Points (n, p) to search for modes from, besides the usual ones.
    hints: Tensor | None = None
    # Whether a stage may give up for the sake of a fit in float64.
    may_widen: bool = False
    earlier: Earlier | None = None


class Weighed(NamedTuple):
    start: Start
    fit: Variational
    weights: Weights

    def missing(self, modes: Problem | None) -> "Weighed":
        return self._replace(weights=self.weights._replace(missed_modes=modes)) if modes else self


class Judged(NamedTuple):
    fit: Variational
    weights: Weights
    correction: Correction
    verdict: Verdict


def judged(job: Job, weighed: Weighed | Judged) -> Judged:
    """Correct and judge, unless that has been done. The monitor is left with these records."""
    if isinstance(weighed, Judged):
        job.monitor.keep(*weighed)
        return weighed
    reading, (start, fit, weights) = job.reading, weighed
    job.monitor.keep(fit, weights)
    if job.method == "auto" and start.converged and start.modes:
        weights = job.monitor.keep(weigh_again(weights))
    distribution = fit.approximation.family.forward()
    if job.may_widen:
        check_rounding(reading, distribution, start.gaussian, needs_chains(weights, start))
    correction = job.monitor.last(
        correct(reading, distribution, weights, start, job.draws, job.method, job.monitor)
    )
    return Judged(fit, weights, correction, judge(reading, start, fit, weights, correction))
