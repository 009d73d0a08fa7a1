"""The stage that corrects a fit: by its weights if they serve, and otherwise by chains."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..family.distribution import GaussianCopulaDistribution
from ..family.tabulated import Tabulated
from ..model.reading import Reading
from ..numerics.random import even_normal
from ..numerics.start import DENSE_LIMIT, Start
from ..results.diagnostics import Mode
from ..results.draws import Draws
from ..sampling import checks
from ..sampling.chains import MIN_ESS, Chains, Transition
from ..sampling.checks import Problem
from ..sampling.gibbs import GibbsSampler
from ..sampling.hmc import Sampler
from ..sampling.importance import (
    MAX_KEPT_ELEMENTS,
    bridged_evidence,
    fresh_log_weights,
)
from ..sampling.run import run_chains
from ..sampling.shelf import Shelf
from ..sampling.transport import Transport
from ..sampling.white import WhiteSampler, WhiteTarget
from .monitor import Monitor
from .weigh import Weights

# Chains run unasked only while the numbers that one draw touches, times the gradients that carry
# it across the posterior, stay below this. In white coordinates a few gradients always do.
_MAX_CROSSING_COST = 2**27
# Chains: as many as hold this many numbers, within what R̂ needs and what warm-up can afford.
_CHAIN_ELEMENTS, _FEWEST_CHAINS, _MOST_CHAINS, _SLOW_CHAINS = 150_000, 8, 100, 4
# In white coordinates warm-up is short and draws are many, so fewer chains each run longer.
_WHITE_CHAIN_ELEMENTS, _MOST_WHITE_CHAINS = 600_000, 48
# Effective draws that chains aim at, for each that is kept: one copula's, and others.
_CHAIN_SURPLUS, _WHITE_SURPLUS = 0.75, 0.35
# The draws, and the numbers in them, whose density under the fit is found for the evidence.
_BRIDGE_DRAWS, _BRIDGE_ELEMENTS = 2000, 2**21
# While its error is above the first, the fit's own draws may be this many, with this many numbers.
_FINE_EVIDENCE, _MORE_DRAWS, _MORE_ELEMENTS = 0.02, 2**14, 2**24


class Correction(NamedTuple):
    method: str | None = None
    draws: Draws | None = None
    problem: Problem | None = None
    chains: Chains | None = None
    log_evidence: tuple[float, float] | None = None
    modes: tuple[Mode, ...] = (Mode(1.0),)


def needs_chains(weights: Weights, start: Start) -> bool:
    return not (weights.suffices and start.converged) and not weights.missed_modes


def can_afford_chains(reading: Reading, white: int, count: int) -> bool:
    """Whether chains take bearable time, and their draws fit in memory."""
    size = reading.view.layout.size - white
    crossing = reading.target.elements * math.sqrt(size) if size > DENSE_LIMIT else 0
    has_room = Shelf.room(white) > 1.2 * count and size * MIN_ESS <= MAX_KEPT_ELEMENTS
    return has_room and crossing <= _MAX_CROSSING_COST


def correct(
    reading: Reading,
    fit: GaussianCopulaDistribution,
    weights: Weights,
    start: Start,
    count: int,
    method: str | None,
    monitor: Monitor,
) -> Iterator[Correction]:
    pool, problem = weights.pool, weights.untamed
    can_sample = can_afford_chains(reading, weights.proposal.white, count)
    can_sample &= not weights.exact
    if method == "mcmc" or (method == "auto" and needs_chains(weights, start) and can_sample):
        yield from _run_chains(reading, fit, weights, start, count, monitor)
    elif pool.points is None:
        what = "the model has too many coordinates for its draws to be compared"
        yield Correction(problem=problem or Problem(what, [], "Use correction='mcmc'"))
    elif method is None:
        gap = checks.variational_gap(pool, _values(reading, weights))
        yield Correction(problem=gap if gap and pool.ess > len(pool) / 2 else problem or gap)
    else:
        draws = Draws.resampled(pool, count)
        if weights.exact:  # the guide could not make these fields again from their noise
            draws = Draws(draws.whole(weights.exact).to(draws.points), 1, draws.statistics)
        yield Correction("importance", draws, problem)


def _values(reading: Reading, weights: Weights) -> dict[str, Tensor]:
    """At the pool's draws, by site: all entries, or evenly spaced ones if they would not fit."""
    target, pool, size = weights.target, weights.pool, weights.proposal.size
    stride, batches = math.ceil(len(pool) * size / MAX_KEPT_ELEMENTS), []
    for rows in torch.arange(len(pool)).split(max(1, _BRIDGE_ELEMENTS // size)):
        points = pool.whole(rows)
        points = target.points(points)[0] if isinstance(target, WhiteTarget) else points
        values = reading.readout.values(points, deterministic=reading.is_cheap)
        flat = {name: v.reshape(len(rows), v[0].numel()) for name, v in values.items()}
        batches.append(
            {n: v[:, :: stride if v.shape[1] > stride else 1].clone() for n, v in flat.items()}
        )
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}


def _sampler(
    reading: Reading, fit: GaussianCopulaDistribution, weights: Weights, start: Start
) -> Sampler:
    proposal, metric, target = weights.proposal, start.gaussian, reading.target
    if isinstance(weights.target, WhiteTarget):
        count = max(
            _FEWEST_CHAINS, min(_MOST_WHITE_CHAINS, _WHITE_CHAIN_ELEMENTS // target.elements)
        )
        return WhiteSampler(weights.target, fit.head, proposal.white, count)
    if isinstance(table := proposal.fit, Tabulated) and weights.places is not None:
        return GibbsSampler(target, table, *weights.places)
    if not metric.is_dense:
        metric = metric.rescaled(metric.loc, proposal.scale)
    return Sampler(target, _chain_starts(reading, weights), metric)


def _run_chains(
    reading: Reading,
    fit: GaussianCopulaDistribution,
    weights: Weights,
    start: Start,
    count: int,
    monitor: Monitor,
) -> Iterator[Correction]:
    monitor.stage("Correcting by MCMC")
    proposal, sampler = weights.proposal, _sampler(reading, fit, weights, start)
    surplus = _CHAIN_SURPLUS if type(sampler) is Sampler else _WHITE_SURPLUS
    wanted = max(1.2 * MIN_ESS, surplus * count)
    # Where a conditional fit's chains diverge twice, one dense copula is the better hope.
    impatient = {"retries": 1} if proposal.white and proposal.size <= DENSE_LIMIT else {}
    for chains in run_chains(sampler, wanted_ess=wanted, wanted_draws=count, **impatient):
        monitor.progress.note(f"R-hat {chains.r_hat.max():.3f}, ESS {chains.ess.min():.0f}")
        yield (found := Correction("mcmc", Draws.from_chains(chains, count), chains=chains))
    few = chains.thinned(min(_BRIDGE_DRAWS, _BRIDGE_ELEMENTS // proposal.size))
    states = torch.cat([few.point, chains.rest[few.place].to(few.point)], 2)
    log_weights = few.log_p.flatten() - proposal.log_prob(states.flatten(0, 1))
    ess = max(1, min(float(chains.ess.min()), len(log_weights)))
    evidence = bridged_evidence(weights.pool.log_weights, log_weights, ess)
    more = min(_MORE_DRAWS, _MORE_ELEMENTS // weights.target.elements)
    if evidence[1] > _FINE_EVIDENCE and more > 2 * len(weights.pool):  # which was only a glance
        drawn = fresh_log_weights(weights.target, proposal, more)
        evidence = bridged_evidence(drawn, log_weights, ess)
    if type(sampler) is Sampler:  # what the chains have learnt may be a far better proposal
        again = _evidence_by_transport(reading, sampler.transport, few, ess)
        evidence = again if not evidence[1] < again[1] and math.isfinite(sum(again)) else evidence
    yield found._replace(problem=checks.poor_chains(chains), log_evidence=evidence)


def _evidence_by_transport(
    reading: Reading, transport: Transport, states: Transition, ess: float
) -> tuple[float, float]:
    points = states.point.flatten(0, 1)
    drawn = transport.forward(even_normal(2 * len(points), points.shape[1], points))[0]
    own = (reading.target(drawn) - transport.log_prob(drawn)).nan_to_num(*[-torch.inf] * 3)
    return bridged_evidence(own, states.log_p.flatten() - transport.log_prob(points), ess)


def _chain_starts(reading: Reading, weights: Weights) -> Tensor:
    """Some start wherever mass was seen that the fit lacks. If they stay apart, R̂ shows it."""
    target, (_, proposal, pool, distant, *_) = reading.target, weights
    count = max(_FEWEST_CHAINS, min(_MOST_CHAINS, _CHAIN_ELEMENTS // target.elements))
    count, fit = _SLOW_CHAINS if target.why_slow else count, proposal.fit
    points = fit.transport(proposal.centre.new_empty(4 * count, fit.noise_size).normal_())[0]
    if pool.points is not None:
        points[: count // 4] = pool.points[pool.resample(count // 4)]
    if distant is not None:
        points[: min(count // 4, len(distant))] = distant[: count // 4]
    points = points[target(points).isfinite()]
    return torch.cat([points, reading.view.point.expand(count, -1)])[:count][torch.randperm(count)]
