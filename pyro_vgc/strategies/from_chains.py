"""One copula fitted to the draws of chains, and the evidence by a bridge between the two."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..density.target import Target
from ..family.modules import Family
from ..memory import CHUNK_ELEMENTS
from ..model.reading import Reading
from ..modes.labels import Labels
from ..optimize.elbo import average, log_weights
from ..optimize.gaussian import Start
from ..optimize.quantiles import moments_of
from ..sampling.adaptive import Weights
from ..sampling.chains import Chains
from ..sampling.draws import Draws
from ..sampling.evidence import log_evidence
from ..sampling.importance import draw_pool
from ..sampling.proposal import Proposal
from ..sampling.settings import LIMITS
from ..variational.copula import started_family
from ..variational.options import Options
from .attempt import Attempt, Component, Task
from .settings import WEIGHING

# The most and the fewest draws that a copula is fitted to.
_MOST_DRAWS, _FEWEST_DRAWS = 4000, 500
_ELBO_DRAWS = 64
# Up to this many coordinates, the bridge's proposal has the draws' margins too. With more, those
# cost seconds to invert, and no bridge reaches a proposal whose log weights have a larger sd.
_SHAPED_PROPOSAL, _MOST_SPREAD = 40, 5.0
# The normal scores at which its margins meet the draws' quantiles. Further out, those are noise.
_SCORES = tuple(step / 2 for step in range(-5, 6))


def fitted_to(task: Task, chains: Chains) -> Component:
    """With the draws' means and covariance alone, which is quick."""
    reading, moments = task.reading, moments_of(_points(chains))
    return Component(
        reading,
        reading.prototype.layout,
        started_family(reading, task.options, moments),
        Start(moments, [], True),
        correction="mcmc",
        draws=Draws.from_chains(chains, task.num_samples),
        chains=chains,
    )


def with_evidence(task: Task, fit: Component, labels: Labels | None = None) -> Component:
    """And with the draws' own margins. Any `labels` are those that the chains were aligned by."""
    reading, chains = fit.reading, fit.chains
    assert chains is not None
    target, is_whole = reading.target, labels is None or labels.is_whole
    if labels and is_whole:
        log_p = chains.history.log_p + math.log(len(labels.codes))
        target = labels.restricted(target)
        chains = replace(chains, history=chains.history._replace(log_p=log_p))
    # A bridge to the very draws that the proposal was fitted to would be too low, by its overfit.
    taught, tested = chains.halves()
    points = _points(taught)
    # Margins with the draws' own shape would keep out of any region where the model fails.
    plain = _weights(target, started_family(reading, task.options, moments_of(points)), 1)
    evidence = torch.nan, torch.nan
    if is_whole and points.shape[1] <= _SHAPED_PROPOSAL:
        evidence = log_evidence(
            tested, _weights(target, _with_margins(reading, task.options, points), 4)
        )
    elif is_whole and plain.pool.log_weight_sd < _MOST_SPREAD:
        evidence = log_evidence(tested, plain)
    return replace(
        fit,
        family=(family := _with_margins(reading, task.options, _points(chains))),
        weights=plain._replace(target=reading.target),
        elbo=average(log_weights(reading.target, family, family.forward().noise(_ELBO_DRAWS))),
        bridged_evidence=evidence,
    )


def with_conditional_evidence(fit: Component, earlier: Sequence[Attempt]) -> Component:
    """By any earlier conditional copula, which may be near where no single one is."""
    fits = (each.components[0] for each in reversed(earlier) if len(each.components) == 1)
    own = next((f for f in fits if f.weights and f.weights.proposal.field_size), None)
    if not (own and own.weights and fit.chains and fit.draws) or fit.log_evidence or fit.problem:
        return fit
    few = fit.chains.thinned(LIMITS.ess)
    draws = replace(Draws.from_chains(fit.chains, LIMITS.ess), field_map=fit.draws.field_map)
    points = draws.whole(fit.family.forward())
    hyper, noise, log_det = own.family.forward().separate(points)
    states = torch.cat([hyper, noise], 1).unflatten(0, few.log_p.shape)
    log_p = (fit.reading.target(points) + log_det).view_as(few.log_p)
    white = replace(
        fit.chains, history=few._replace(point=states, log_p=log_p), field_noise=noise[:, :0]
    )
    return replace(fit, bridged_evidence=log_evidence(white, own.weights))


def _weights(target: Target, family: Family, pilots: int) -> Weights:
    proposal = Proposal(family.forward().quickened())
    pool = draw_pool(target, proposal, LIMITS.ess, most=pilots * WEIGHING.pilot_draws)
    return Weights(target, proposal, pool, None)


def _points(chains: Chains) -> Tensor:
    room = 2 * CHUNK_ELEMENTS // chains.history.point.shape[2]
    return chains.thinned(max(_FEWEST_DRAWS, min(_MOST_DRAWS, room))).point.flatten(0, 1)


def _with_margins(reading: Reading, options: Options, points: Tensor) -> Family:
    family = started_family(reading, options, moments := moments_of(points))
    if len(family.parts) > 1 or reading.view.layout.size != reading.prototype.layout.size:
        return family  # subsampled sites have their rows in another order
    scores = points.new_tensor(_SCORES)
    rows = (torch.special.ndtr(scores) * len(points)).long()
    quantiles = points.T.contiguous().sort(1).values[:, rows].T
    if (quantiles.diff(dim=0) > 0).all():  # unless chains are stuck
        family.parts[0].start_at(moments, scores, quantiles)
    return family
