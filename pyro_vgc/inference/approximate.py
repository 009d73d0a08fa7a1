"""The stages that fit the family. Each yields ever better records, since any may be the last."""

import math
import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from ..family.gaussians import Moments
from ..family.modules import Family
from ..guide.approximation import Approximation
from ..guide.conditioning import Conditioned
from ..guide.exploring import Exploration, explore_by_elbo
from ..guide.mixing import split
from ..guide.searched_start import start_family
from ..model.reading import Reading
from ..numerics.refine import path_loss, refine_by_steps, refine_on_fixed_draws
from ..numerics.start import DENSE_LIMIT, LOW_EFFORT, Start, improving_starts
from .monitor import Monitor
from .searching import Search, climbed

# Fixed draws for each round, and the KL divergence at which to stop. Before a correction, the
# fit need only be good enough to weigh draws efficiently.
_CHEAP_ROUNDS, _COSTLY_ROUNDS = ([512, 1024, 4096], 0.04), ([128, 512], 0.1)
_UNCORRECTED_KL = 0.001
# Before a correction, few coordinates need fewer draws: at least these, and these for each.
_FEWEST_DRAWS, _DRAWS_EACH = 256, 32
# Steps between looks at the ELBO. A minibatch's is noisier, and should see each row ten times.
_WINDOW, _MINIBATCH_WINDOW, _EPOCHS = 60, 250, 10
# A step takes up to four draws, while they hold no more numbers than this.
_STEP_ELEMENTS = 20_000


class Variational(NamedTuple):
    approximation: Approximation
    converged: bool = False
    # Known only from stochastic steps; otherwise the weights give it.
    elbo: float | None = None
    # In nats, where fresh draws have shown it.
    divergence: float = math.inf


def find_start(
    reading: Reading, monitor: Monitor, search: Search
) -> tuple[Start, Exploration | None]:
    """The best Gaussian, and the modes if the model is one density."""
    target, view, (points, scale, modes, found) = reading.target, reading.view, search
    starts = improving_starts(
        target,
        points[:1] if view.given else points,
        scale,
        modes=modes,
        effort=1.0 if reading.is_cheap else LOW_EFFORT,
        model_parameters=reading.parameters,
        on_evaluation=monitor.record,
    )
    start = monitor.last(starts)
    if modes is None:
        *_, modes, found = climbed(reading, search)
        start = monitor.keep(start._replace(modes=modes or []))
    if found is None and not reading.obstacle and start.converged:
        found = explore_by_elbo(reading, start)
    return start, found


def started(reading: Reading, blank: Approximation, gaussian: Moments) -> Variational:
    approximation = blank.copy()
    start_family(approximation.family, blank.layout, reading.view, gaussian)
    return Variational(approximation)


def approximate(
    reading: Reading,
    blank: Approximation,
    start: Start,
    thorough: bool,
    monitor: Monitor,
    old: Family | None = None,
) -> Iterator[Variational]:
    """The family is refined in place, so the first record keeps up with the work.

    `old` is that of an earlier fit.
    """
    yield (fit := started(reading, blank, start.gaussian))
    if reading.obstacle:
        yield _step_on_minibatches(reading, fit.approximation, monitor)
        return
    monitor.stage("Fitting the margins")
    target, family, own = reading.target, fit.approximation.family, reading.parameters
    converged, divergence = start.converged, math.inf
    if blank.layout.size > DENSE_LIMIT:  # too many parameters for any affordable fixed sample
        count = max(1, min(4, _STEP_ELEMENTS // blank.layout.size))
        loss = partial(path_loss, target, family, count, own)
        converged = refine_by_steps(
            loss, [*family.parameters(), *own], monitor.record, window=_WINDOW
        )
    elif not start.has_walls:
        counts, enough = _CHEAP_ROUNDS if reading.is_cheap else _COSTLY_ROUNDS
        quick = min(counts[0], max(_FEWEST_DRAWS, _DRAWS_EACH * blank.layout.size))
        counts, enough = (counts, _UNCORRECTED_KL) if thorough else ([quick], enough)
        divergence = refine_on_fixed_draws(
            target,
            family,
            monitor.record,
            counts=counts,
            enough=enough,
            is_thorough=thorough,
            old=old,
            model_parameters=own,
        )
    yield fit._replace(converged=converged, divergence=divergence)


def as_variational(blank: Approximation, found: Conditioned) -> Variational:
    approximation = replace(blank, layout=found.layout, family=found.family)
    return Variational(approximation, found.survey.peak.converged)


def as_mixture(reading: Reading, fit: Variational, monitor: Monitor) -> Variational:
    """Of a posterior with one mode."""
    monitor.stage("Fitting the components")
    own = fit.approximation
    layout, family = split(reading, own.options, own.family, monitor.record)
    return fit._replace(approximation=replace(own, layout=layout, family=family))


def _step_on_minibatches(
    reading: Reading, approximation: Approximation, monitor: Monitor
) -> Variational:
    monitor.stage("Taking stochastic steps")
    svi_loss, visits = approximation.svi_loss(), reading.prototype.visits
    parameters = [*approximation.family.parameters(), *reading.parameters]

    def loss() -> float:
        monitor.tick()
        (found := svi_loss()).backward(inputs=parameters)
        return float(found.detach())

    local = [visits[n].plate_scale for n, s in approximation.layout.sites.items() if s.is_local]
    window = max(_MINIBATCH_WINDOW, math.ceil(_EPOCHS * max(local, default=0)))
    converged = refine_by_steps(loss, parameters, monitor.record, window=window)
    recent = monitor.elbo_trace[-window:]
    return Variational(approximation, converged, statistics.fmean(recent) if recent else None)
