"""Stochastic variational inference, for a model that is not one density. Nothing can check it."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import replace

from ..modes.starts import search_modes
from ..optimize.refine import refine_by_steps
from .attempt import Attempt, Attempts, Task
from .copula import find_start, unrefined

# Steps between looks at the noisy ELBO: at least these, and enough to see each row so many times.
_WINDOW, _EPOCHS = 250, 10


def minibatch(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    reading, monitor = task.reading, task.monitor
    monitor.stage("finding a start")
    start, _ = yield from find_start(task, search_modes(reading, task.hints))
    yield Attempt.of(fit := unrefined(task, start))
    monitor.stage("taking steps")
    svi_loss = task.approximation(fit.layout, fit.family).svi_loss()
    visits = reading.prototype.visits
    parameters = [*fit.family.parameters(), *reading.parameters]

    def loss() -> float:
        monitor.tick()
        (found := svi_loss()).backward(inputs=parameters)
        return float(found.detach())

    local = [visits[name].plate_scale for name, site in fit.layout.sites.items() if site.is_local]
    window = max(_WINDOW, math.ceil(_EPOCHS * max(local, default=0)))
    converged = refine_by_steps(loss, parameters, monitor.record, window=window)
    elbo = statistics.fmean(monitor.elbo_trace[-window:]) if monitor.elbo_trace else None
    yield Attempt.of(replace(fit, converged=converged, elbo=elbo))
