"""The floor: NUTS from spread-out starts, which needs no mode, Hessian or structure.

The guide is then fitted to its draws.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..modes.finding import Modes, find_modes_by_elbo
from ..optimize.gaussian import Start
from ..optimize.quantiles import moments_of
from ..sampling import checks
from ..sampling.adaptive import Weights
from ..sampling.chains import Chains
from ..sampling.draws import Draws
from ..sampling.evidence import log_evidence
from ..sampling.importance import draw_pool
from ..sampling.nuts_warmup import warm_up_nuts
from ..sampling.proposal import Proposal
from ..sampling.settings import LIMITS, NUTS
from ..variational.copula import started_family
from .attempt import Attempt, Attempts, Component, Task
from .by_mode import missed_modes
from .correction import batch_work, chain_count, sampled
from .settings import SAMPLING, WEIGHING

# Candidate starts for each chain, since some are impossible.
_CANDIDATES = 4
# The draws that the guide is fitted to.
_FITTED_DRAWS = 4000
# Bridge sampling's own estimate of its error is not to be trusted beyond this.
_MOST_EVIDENCE_ERROR = 0.2


def nuts(task: Task, earlier: Sequence[Attempt]) -> Attempts:
    """It applies unless there are more modes than chains. R̂ shows if chains stay in their own."""
    reading, monitor = task.reading, task.monitor
    count = min(chain_count(reading.target), SAMPLING.most_nuts_chains)
    known = max(earlier, key=lambda attempt: attempt.mode_count, default=None)
    if known and (known.mode_count > count or (known.misses_modes and known.mode_count == 1)):
        return
    modes = known.modes if known and known.mode_count > 1 else None
    monitor.stage("warming up")
    is_placed = modes is not None or any(map(len, _distant(earlier)))
    reach = None if is_placed else reading.region.scale.clamp(max=1.0)
    with monitor.budget.allowing(NUTS.max_gradients / 2 * batch_work(reading.target, count)):
        sampler = warm_up_nuts(reading.target, _starts(task, count, modes, earlier), reach)
    monitor.stage("running MCMC")
    for _, chains in sampled(task, sampler, SAMPLING.surplus, retries=1):
        yield Attempt.of(fit := _fitted(task, chains), modes)
    proposal = Proposal(fit.family.forward().quickened())
    pool = draw_pool(reading.target, proposal, LIMITS.ess, most=4 * WEIGHING.pilot_draws)
    weights = Weights(reading.target, proposal, pool, None)
    evidence = log_evidence(chains, weights)
    evidence = evidence if evidence[1] < _MOST_EVIDENCE_ERROR else (torch.nan, torch.nan)
    fit = replace(fit, weights=weights, elbo=pool.elbo, problem=checks.poor_chains(chains))
    if fit.problem and modes:
        what = "the posterior has separate modes, whose shares the chains do not settle"
        fit = replace(fit, missed_modes=missed_modes(modes)._replace(what=what))
    elif not fit.problem:  # chains that agree may all have missed a mode
        monitor.stage("finding the modes")
        modes = modes or find_modes_by_elbo(reading, fit.start)
        points = chains.thinned(_FITTED_DRAWS).point.flatten(0, 1)
        even = points.new_full((len(points),), 1 / len(points))
        if modes.are_several and not modes.are_all_in(points, even):
            fit = replace(fit, missed_modes=missed_modes(modes))
    yield Attempt.of(replace(fit, bridged_evidence=evidence), modes)


def _distant(earlier: Sequence[Attempt]) -> list[Tensor]:
    return [own.distant for each in earlier for own in each.components if own.distant is not None]


def _starts(task: Task, count: int, modes: Modes | None, earlier: Sequence[Attempt]) -> Tensor:
    """At the known modes, or else about the prior's centre and wherever mass has been seen."""
    if modes:
        return modes.places.repeat(count, 1)[:count]
    centre, scale, _ = task.reading.region
    offsets = 2 * centre.new_empty(_CANDIDATES * count, len(centre)).uniform_() - 1
    seen = torch.cat([offsets[:0], *_distant(earlier)])[: count // 4]
    points = torch.cat([seen, centre + scale.clamp(max=1.0) * offsets])
    is_usable = task.reading.target.value_and_gradient(points)[0].isfinite()
    return torch.cat([points[is_usable], centre.expand(count, -1)])[:count]


def _fitted(task: Task, chains: Chains) -> Component:
    """One copula with the draws' means and covariance."""
    reading, points = task.reading, chains.thinned(_FITTED_DRAWS).point.flatten(0, 1)
    moments = moments_of(points)
    family = started_family(reading, task.options, moments)
    return Component(
        reading,
        reading.prototype.layout,
        family,
        Start(moments, [], True),
        correction="mcmc",
        draws=Draws.from_chains(chains, task.num_samples),
        chains=chains,
    )
