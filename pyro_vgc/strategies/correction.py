"""From a fit and its weights to draws: by importance resampling, or else by MCMC."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import UNTAPED, Target
from ..memory import CHUNK_ELEMENTS, MAX_KEPT_ELEMENTS
from ..model.reading import Reading
from ..optimize.gaussian import DENSE_LIMIT
from ..sampling import checks
from ..sampling.adaptive import Weights
from ..sampling.buffer import DrawBuffer
from ..sampling.chains import Chains, Sampler
from ..sampling.checks import Problem
from ..sampling.draws import Draws
from ..sampling.evidence import log_evidence
from ..sampling.run import run_chains
from ..sampling.settings import LIMITS, MCMC
from .attempt import Attempt, Attempts, Component, PutOff, Task
from .rounding import check_rounding
from .settings import SAMPLING


class Mcmc(NamedTuple):
    """A strategy's own sampler, and how long it runs."""

    warm_up: Callable[[], Sampler]
    surplus: float = SAMPLING.surplus
    retries: int = MCMC.retries
    # What it usually costs, if that is known.
    work: float = 0.0


def chain_count(target: Target) -> int:
    count = max(SAMPLING.fewest_chains, SAMPLING.elements // target.elements)
    return SAMPLING.slow_chains if target.why_slow else min(count, SAMPLING.most_chains)


def batch_work(target: Target, chains: int) -> float:
    """Of one gradient for every chain."""
    return target.work(chains, UNTAPED * chains if target.why_slow else 1)


def can_afford_mcmc(reading: Reading, field_size: int, count: int) -> bool:
    """Whether chains take bearable time, and their draws fit in memory."""
    size = reading.view.layout.size - field_size
    crossing = reading.target.elements * math.sqrt(size) if size > DENSE_LIMIT else 0
    has_room = DrawBuffer.room(field_size) > 1.2 * count and size * LIMITS.ess <= MAX_KEPT_ELEMENTS
    return has_room and crossing <= SAMPLING.max_crossing_cost


def corrected(task: Task, fit: Component, mcmc: Mcmc) -> Attempts:
    """As `task.correction` asks. Poor weights put it off, and only then does "auto" run MCMC."""
    assert fit.weights is not None
    weights, method, count = fit.weights, task.correction, task.num_samples
    # No sampler of one mode would mend a fit that misses another.
    is_poor = not (weights.suffices and fit.start.converged) and not fit.missed_modes
    if is_poor:
        why = weights.failure.what if weights.failure else "its weights are too uneven"
        yield PutOff(why, mcmc.work)
    can_sample = can_afford_mcmc(fit.reading, weights.proposal.field_size, count)
    if method == "mcmc" or (method == "auto" and is_poor and can_sample):
        if task.may_use_float64:  # before chains are spent on a density that is too rough
            check_rounding(fit, is_in_trouble=is_poor)
        yield from _by_mcmc(task, fit, weights, mcmc)
        return
    if weights.pool.points is None:
        what = "the model has too many coordinates for its draws to be compared"
        fit = replace(fit, problem=weights.failure or Problem(what, [], "Use correction='mcmc'"))
    elif method is None:
        gap = checks.variational_gap(weights.pool, _values(fit, weights))
        is_known = gap and weights.pool.ess > len(weights.pool) / 2
        fit = replace(fit, problem=gap if is_known else weights.failure or gap)
    else:
        draws, problem = Draws.resampled(weights.pool, count), weights.failure
        if not problem and weights.pool.ess < min(weights.least_ess, LIMITS.ess):
            problem = Problem("importance sampling gave too few draws", [], checks.Remedy.MCMC)
        fit = replace(fit, correction="importance", draws=draws, problem=problem)
    yield Attempt.of(fit)


def sampled(
    task: Task, sampler: Sampler, surplus: float, retries: int, earlier: Chains | None = None
) -> Iterator[tuple[Sampler, Chains]]:
    """The chains after each block, until they suffice for the task."""
    count = task.num_samples
    ess = max(1.2 * LIMITS.ess, surplus * count)
    blocks = run_chains(
        sampler, wanted_ess=ess, wanted_draws=count, retries=retries, earlier=earlier
    )
    for latest, chains in blocks:
        task.monitor.progress.note(f"R-hat {chains.r_hat.max():.3f}, ESS {chains.ess.min():.0f}")
        yield latest, chains


def work_to_come(sampler: Sampler, chains: Chains) -> float:
    """In gradients of one chain, until there are enough effective draws."""
    growth = LIMITS.ess / max(1.0, float(chains.ess.min())) - 1
    return float(sampler.kernel.cost * chains.transitions * growth)


def _by_mcmc(task: Task, fit: Component, weights: Weights, mcmc: Mcmc) -> Attempts:
    task.monitor.stage("running MCMC")
    count, fit = task.num_samples, replace(fit, correction="mcmc")
    budget, work = task.monitor.budget, mcmc.work or math.inf
    began, sampler = budget.spent, mcmc.warm_up()
    each = (budget.spent - began) / max(1, sampler.state.gradients) / len(sampler.state.point)
    if (rest := each * sampler.kernel.cost * SAMPLING.usual_iterations * count) > work:
        yield PutOff("its trajectories are long", work := rest)
    for sampler, chains in sampled(task, sampler, mcmc.surplus, mcmc.retries):  # noqa: B020
        is_whole = fit.reading.target is fit.reading.joint  # modes' draws are mixed into one chain
        draws = Draws.from_chains(chains.fewest_for(count) if is_whole else chains, count)
        yield Attempt.of(fit := replace(fit, draws=draws, chains=chains))
        if (rest := each * work_to_come(sampler, chains)) > work:
            yield PutOff("its chains mix slowly", work := rest)
    evidence = log_evidence(chains, weights, sampler.transport)
    yield Attempt.of(replace(fit, bridged_evidence=evidence, problem=checks.poor_chains(chains)))


def _values(fit: Component, weights: Weights) -> dict[str, Tensor]:
    """At the pool's draws, by site: all entries, or evenly spaced ones if they would not fit."""
    pool, proposal, distribution = weights.pool, weights.proposal, fit.family.forward()
    stride, batches = math.ceil(len(pool) * proposal.size / MAX_KEPT_ELEMENTS), []
    for rows in torch.arange(len(pool)).split(max(1, CHUNK_ELEMENTS // proposal.size)):
        points = distribution.complete(*pool.whole(rows).tensor_split([proposal.hyper_size], 1))[0]
        values = fit.reading.readout.values(points, deterministic=fit.reading.is_cheap)
        flat = {name: v.reshape(len(rows), v[0].numel()) for name, v in values.items()}
        batches.append(
            {n: v[:, :: stride if v.shape[1] > stride else 1].clone() for n, v in flat.items()}
        )
    return {name: torch.cat([batch[name] for batch in batches]) for name in batches[0]}
