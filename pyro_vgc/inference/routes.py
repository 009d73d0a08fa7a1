"""The ways to fit and weigh one mode: one copula, a conditional one, or tables of the margins."""

import math

from torch import Tensor

from ..family.gaussians import Moments
from ..family.tabulated import Tabulated
from ..guide.conditioning import Conditioned
from ..guide.mixing import take_margins
from ..numerics.elbo import average, log_weights
from ..numerics.start import Start
from ..sampling.checks import uncovered
from ..sampling.gibbs import CHAINS, chain_starts, retabulate
from .approximate import Variational, approximate, as_mixture, as_variational
from .job import Job, Weighed
from .weigh import weigh, weigh_in_white

_ELBO_DRAWS = 256
# In nats: a fit that needs no first look before all its draws are weighed.
_CLOSE = 0.04
# With this spread of the log weights, the coordinates' dependence is worth a second table.
_UNEVEN = 0.5
# Draws for each effective one, beyond which chains cost less.
_PATIENCE = 6.0


def fitted_plainly(job: Job, start: Start) -> Variational:
    old = job.earlier.family if job.earlier else None
    return job.monitor.last(
        approximate(job.reading, job.blank, start, job.method is None, job.monitor, old)
    )


def plainly(job: Job, start: Start, splits: bool = False) -> Weighed:
    """With `splits`, several components share the mode."""
    reading, monitor, fit = job.reading, job.monitor, fitted_plainly(job, start)
    if splits:
        fit = monitor.keep(as_mixture(reading, fit, monitor))
    monitor.stage("Checking the fit")
    distribution, is_close = fit.approximation.family.forward(), fit.divergence < _CLOSE
    distribution = distribution if job.method is None else distribution.quickened()
    weights = weigh(reading, distribution, start.modes, job.draws, job.method, is_close=is_close)
    return Weighed(start, fit, monitor.keep(weights))


def conditionally(job: Job, found: Conditioned) -> Weighed:
    fit = job.monitor.keep(as_variational(job.blank, found))
    job.monitor.stage("Checking the fit")
    weights = weigh_in_white(
        job.reading, found.family.forward(), found.survey, job.draws, job.method
    )
    gaussian = Moments(weights.proposal.centre, weights.proposal.scale)
    return Weighed(Start(gaussian, [], fit.converged), fit, weights)


def by_margins(job: Job, table: Tabulated, places: Tensor) -> Weighed:
    """Tables correct the fit, and its margins follow them. `places` (n, p) are known modes."""
    reading, count, method, monitor = job.reading, job.draws, job.method, job.monitor
    monitor.stage("Fitting the margins")
    patience = _PATIENCE if method == "auto" else math.inf
    weights, states = weigh(reading, table, [], count, method, patience), None
    starts = chain_starts(reading.target, table, places)
    if not weights.suffices or weights.pool.unevenness > _UNEVEN:
        table, states = retabulate(reading.target, table, places, reading.region)
        weights, starts = weigh(reading, table, [], count, method, patience), states[-CHAINS:]
    if not weights.untamed:
        weights = weights._replace(
            untamed=uncovered(reading.target, weights.proposal, weights.pool, places)
        )
    approximation = job.blank.copy()
    take_margins(family := approximation.family, table, states)
    if method is None:
        weights = weigh(reading, family.forward(), [], count, method)
    elbo = average(log_weights(reading.target, family, family.forward().noise(_ELBO_DRAWS)))
    start = Start(Moments(table.median(), table.spread()), [], True)
    return Weighed(
        start,
        Variational(approximation, True),
        weights._replace(elbo=elbo, places=(starts, places)),
    )
