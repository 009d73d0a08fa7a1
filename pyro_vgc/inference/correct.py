"""The stages that weigh the fit against the model, and correct it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..family.maps import Fit
from ..model.reading import Reading
from ..numerics.start import Start
from ..results.draws import Draws
from ..sampling import checks, hmc
from ..sampling.chains import MIN_ESS, Chains
from ..sampling.checks import Problem
from ..sampling.importance import Pool, Proposal, bridged_evidence, draw_pool
from .monitor import Monitor

# Resampling repeats draws, so a cheap model gets this many effective ones for each that is kept.
_CHEAP_SURPLUS = 1.5
# In more dimensions, scattered draws hit nothing.
_MAX_SCATTER_SIZE = 4
# Beyond this many coordinates, chains take too long to be run unasked.
_MAX_MCMC_SIZE = 5000
# Chains: as many as hold this many numbers, within what R̂ needs and what warm-up can afford.
_CHAIN_ELEMENTS, _FEWEST_CHAINS, _MOST_CHAINS, _SLOW_CHAINS = 150_000, 8, 100, 4
# The draws, and the numbers in them, whose density under the fit is found for the evidence.
_BRIDGE_DRAWS, _BRIDGE_ELEMENTS = 2000, 2**21


class Weights(NamedTuple):
    proposal: Proposal
    pool: Pool
    # Points of any mass that lies beyond the proposal's reach.
    distant: Tensor | None
    missed_modes: Problem | None
    untamed: Problem | None


class Correction(NamedTuple):
    method: str | None = None
    draws: Draws | None = None
    problem: Problem | None = None
    chains: Chains | None = None
    log_evidence: tuple[float, float] | None = None


def weigh(
    reading: Reading, fit: Fit, start: Start, count: int, method: str | None, monitor: Monitor
) -> Weights:
    monitor.stage("Checking the fit")
    target, proposal = reading.target, Proposal(fit)
    wanted = max(count, 2 * MIN_ESS) * (_CHEAP_SURPLUS if reading.is_cheap else 1)
    pool = draw_pool(target, proposal, wanted if method != "mcmc" else MIN_ESS)
    modes = checks.separate_modes(target, proposal, pool, start.modes)
    can_scatter = reading.is_cheap and proposal.size <= _MAX_SCATTER_SIZE
    distant = checks.distant_mass(target, proposal, pool) if can_scatter else None
    return Weights(proposal, pool, distant, modes, checks.untamed_weights(proposal, pool, distant))


def correct(
    reading: Reading,
    weights: Weights,
    start: Start,
    count: int,
    method: str | None,
    monitor: Monitor,
) -> Iterator[Correction]:
    pool, problem = weights.pool, weights.untamed
    can_sample = not weights.missed_modes and weights.proposal.size <= _MAX_MCMC_SIZE
    needs_chains = bool(problem) or pool.points is None or not start.converged
    if method == "mcmc" or (method == "auto" and needs_chains and can_sample):
        yield from _run_chains(reading, weights, start, count, monitor)
    elif pool.points is None:
        what = "the model has too many coordinates for its draws to be compared"
        yield Correction(problem=problem or Problem(what, [], "Use correction='mcmc'"))
    elif method is None:
        values = reading.readout.values(pool.points, deterministic=reading.is_cheap)
        gap = checks.variational_gap(pool, values)
        yield Correction(problem=gap if gap and pool.ess > len(pool) / 2 else problem or gap)
    else:
        yield Correction("importance", Draws.resampled(pool, count), problem)


def _run_chains(
    reading: Reading, weights: Weights, start: Start, count: int, monitor: Monitor
) -> Iterator[Correction]:
    monitor.stage("Correcting by MCMC")
    proposal, metric = weights.proposal, start.gaussian
    if not metric.is_dense:
        metric = metric.rescaled(metric.loc, proposal.scale)
    points, wanted = _chain_starts(reading, weights), max(1.2 * MIN_ESS, 0.75 * count)
    for chains in hmc.run_chains(
        reading.target, points, metric, wanted_ess=wanted, wanted_draws=count
    ):
        monitor.note(f"R-hat {chains.r_hat.max():.3f}, ESS {chains.ess.min():.0f}")
        yield (found := Correction("mcmc", Draws.from_chains(chains, count), chains=chains))
    few = chains.thinned(min(_BRIDGE_DRAWS, _BRIDGE_ELEMENTS // proposal.size))
    log_weights = few.log_p.flatten() - proposal.log_prob(few.point.flatten(0, 1))
    ess = max(1, min(float(chains.ess.min()), len(log_weights)))
    evidence = bridged_evidence(weights.pool, log_weights, ess)
    yield found._replace(problem=checks.poor_chains(chains), log_evidence=evidence)


def _chain_starts(reading: Reading, weights: Weights) -> Tensor:
    """Some start wherever mass was seen that the fit lacks. If they stay apart, R̂ shows it."""
    target, (proposal, pool, distant, *_) = reading.target, weights
    count = max(_FEWEST_CHAINS, min(_MOST_CHAINS, _CHAIN_ELEMENTS // target.elements))
    count, fit = _SLOW_CHAINS if target.why_slow else count, proposal.fit
    points = fit.transport(proposal.centre.new_empty(4 * count, fit.noise_size).normal_())[0]
    if pool.points is not None:
        points[: count // 4] = pool.points[pool.resample(count // 4)]
    if distant is not None:
        points[: min(count // 4, len(distant))] = distant[: count // 4]
    points = points[target(points).isfinite()]
    return torch.cat([points, reading.view.point.expand(count, -1)])[:count][torch.randperm(count)]
