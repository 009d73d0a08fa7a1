"""What can be wrong with an answer. Each check returns a `Problem`, or None."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..family import normal
from ..family.gaussians import Moments
from ..numerics.modes import Mode
from ..numerics.random import matched_normal, scattered_normal
from ..numerics.start import roughness
from ..numerics.target import Target, by_chunks
from .chains import MAX_R_HAT, MIN_ESS, Chains
from .importance import MAX_TAIL_SHARE, Pool, Proposal

# A missed mode of mass m can move a margin by up to √m standard deviations.
_MAX_MISSED_MASS = 0.001
# Mass counts as missed where the posterior is this many times denser than the proposal.
_MISSED_RATIO = 30
# In spreads of the fit. Each is 2.5 times the last, which leaves no gap between them.
_SCATTER_WIDTHS, _SCATTER_DRAWS = (3.0, 7.2, 18.0, 48.0), 2048
# Failed draws count as impossible, which moves no margin much while they are this rare.
_MAX_FAILED_FRACTION = 0.02
# Where that share of a Gaussian's draws fails, over four times as many wide ones do.
_WIDE_FAILURES = 0.2
# In standard deviations: with the draws' own noise, this comes to an error of 0.1.
_MAX_VARIATIONAL_GAP = 0.08
# Quantiles at which two samples are compared.
_LEVELS = 1000
# In nats. Noise beyond this shows in the weights and in the chains' acceptance.
_MAX_ROUGHNESS = 0.2
# A weight this far below the usual is nil. Missing this much of a tail moves it by about 0.02 sd.
_NIL_NATS, _MAX_UNSEEN_MASS = 5.0, 0.005
# That mass is sought within this many spreads of the centre.
_FURTHEST = 30.0
# Nil weights that are tried again for each sounding: most are nil for a good reason.
_RETRIED = 8
# The numbers in the heaviest draws, from which the coordinates at fault are found.
_BLAME_ELEMENTS = 2**20

MODES_REMEDY = (
    "Drop any init_loc_fn or copula, so that fit can cover a few modes; if there are many, order "
    "the labels or narrow the prior. One chain of NUTS would miss modes too"
)
_REPARAMETERISE = (
    "Try a non-centred form (poutine.reparam with LocScaleReparam) or tighter priors, "
    "and compare with NUTS"
)


class Problem(NamedTuple):
    """`where` is how bad each coordinate is, or the names of the culprits."""

    what: str
    where: Tensor | Sequence[str]
    remedy: str


def separate_modes(
    target: Target, proposal: Proposal, pool: Pool, modes: Sequence[Mode]
) -> Problem | None:
    """Mass about any mode where the proposal all but never lands."""
    peaks = [mode for mode in modes if mode.converged]
    if len(modes) < 2 or not peaks:
        return None
    noise = matched_normal(32, proposal.size, proposal.centre)
    points = torch.cat([mode.gaussian.loc + mode.gaussian.colour(noise) for mode in peaks])
    log_local = torch.stack(
        [normal.log_pdf(noise).sum(-1) - m.gaussian.log_determinant() for m in peaks]
    )
    log_p = target(points).nan_to_num(-torch.inf, -torch.inf, -torch.inf).view(len(peaks), -1)
    log_p = log_p - pool.typical_log_weight
    is_missed = log_p - proposal.log_prob(points).view_as(log_p) > math.log(_MISSED_RATIO)
    masses = torch.where(is_missed, log_p - log_local, -torch.inf).exp().mean(1)
    masses = torch.where(is_missed.float().mean(1) > 0.5, masses, 0.0)
    if not masses.sum() > _MAX_MISSED_MASS:
        return None
    distance = (peaks[int(masses.argmax())].gaussian.loc - proposal.centre).abs() / proposal.scale
    share = float(1 - 1 / (1 + masses.sum()))
    return Problem(
        f"the posterior has separate modes, and the fit misses at least {share:.1%} of its mass",
        distance,
        MODES_REMEDY,
    )


def uncovered(target: Target, proposal: Proposal, pool: Pool, places: Tensor) -> Problem | None:
    """Known modes (n, p) at which the proposal all but never lands."""
    excess = target(places) - proposal.log_prob(places) - pool.typical_log_weight
    if not (is_missed := excess > math.log(_MISSED_RATIO)).any():
        return None
    offsets = ((places[is_missed] - proposal.centre) / proposal.scale).abs().amax(0)
    return Problem("the posterior has mass far from the fit", offsets, "Use correction='mcmc'")


def distant_mass(target: Target, proposal: Proposal, pool: Pool) -> Tensor | None:
    """Points of any mass that lies far beyond the proposal's reach, found by scattering widely."""
    widths = proposal.centre.new_tensor(_SCATTER_WIDTHS)
    white, log_scatter = scattered_normal(_SCATTER_DRAWS, proposal.size, widths)
    log_scatter = log_scatter - proposal.scale.log().sum()
    points = proposal.centre + proposal.scale * white
    log_p = target(points) - pool.typical_log_weight
    masses = (log_p - log_scatter).exp().nan_to_num(0.0, 0.0) / len(points)
    matters = masses > 1e-6
    if not matters.any():
        return None
    points, masses = points[matters], masses[matters]
    masses = masses * (log_p[matters] - proposal.log_prob(points) > math.log(10 * _MISSED_RATIO))
    # One hit alone says little: in an ordinary tail it can stand for far too much mass.
    if not masses.sum() - masses.max() > 5 * _MAX_MISSED_MASS:
        return None
    return points[torch.multinomial(masses, 16, replacement=True)]


def failing_model(pool: Pool, is_table: bool = False) -> Problem | None:
    """A table has no mass where the model fails, so there the wide draws must show it."""
    failed = pool.failed_fraction
    if is_table:
        failed = max(
            failed, _WIDE_FAILURES * float(pool.log_p[~pool.is_own].isnan().float().mean())
        )
    if failed <= _MAX_FAILED_FRACTION:
        return None
    return Problem(
        f"the model failed or gave NaN at {failed:.0%} of the draws, which were "
        "taken to be impossible",
        [],
        "Use float64, add jitter to matrices, or state the constraint in the prior",
    )


def failing_gradient(target: Target, points: Tensor) -> Problem | None:
    """At points where the density itself is sound."""
    is_nan = target.gradient(points).isnan() & target(points).isfinite()[:, None]
    if not is_nan.any(1).all():
        return None
    remedy = "Look for a rate, probability or root of exactly 0, and drop those rows or clamp it"
    return Problem("the model's gradient is NaN", is_nan.float().mean(0), remedy)


def rough_density(target: Target, gaussian: Moments) -> Problem | None:
    noise = roughness(target, gaussian)
    if noise <= _MAX_ROUGHNESS:
        return None
    what = f"the log density has rounding noise of about {noise:.2g} nats"
    return Problem(what, [], "Use float64, centre and rescale the data, and detach no latent")


def untamed_weights(proposal: Proposal, pool: Pool, distant: Tensor | None) -> Problem | None:
    """Whether importance sampling has failed to see all of the posterior."""
    remedy = f"Use correction='mcmc'. {_REPARAMETERISE}"
    if distant is not None and pool.has_tame_weights:
        offsets = ((distant - proposal.centre) / proposal.scale).abs().mean(0)
        return Problem("the posterior has mass far from the fit", offsets, remedy)
    if not pool.has_tame_weights:
        what = (
            f"the fit is too far from the posterior for importance sampling (Pareto k "
            f"{pool.pareto_k:.2f}, {pool.ess:.0f} effective draws of {len(pool)})"
        )
    elif pool.points is not None and not pool.tail_share.max() < MAX_TAIL_SHARE:
        what = "the posterior's tails are too heavy for importance sampling"
    else:
        return None
    if pool.points is None:
        return Problem(what, [], remedy)
    weights, rows = pool.weights.topk(min(len(pool), max(8, _BLAME_ELEMENTS // proposal.size)))
    offsets = (pool.whole(rows) - proposal.centre) / proposal.scale
    return Problem(what, weights.to(offsets) @ offsets.square().clamp(max=1e6), remedy)


def unseen_heads(
    target: Target,
    proposal: Proposal,
    pool: Pool,
    log_density: Callable[[Tensor], Tensor],
    soundings: int,
) -> Problem | None:
    """Heads whose weights are nil only because the map of the white coordinates fails there.

    Other noise then gives quite another weight. `log_density` is the heads' own, found without
    the map. It need only be roughly normalised, and is asked at `soundings` heads at most.
    """
    size, typical = proposal.head_size, pool.typical_log_weight
    if pool.points is None or not size:
        return None
    offsets = ((pool.points - proposal.centre[:size]) / proposal.scale[:size]).abs()
    rows = ((pool.log_weights < typical - _NIL_NATS) & (offsets.amax(1) < _FURTHEST)).nonzero()[
        :, 0
    ]
    if not (nil := len(rows)):
        return None
    rows = rows[torch.randperm(nil)[: _RETRIED * soundings]]

    def again(heads: Tensor) -> tuple[Tensor]:
        noise = heads.new_empty(len(heads), proposal.white).normal_()
        return (target(torch.cat([heads, noise], 1)) - normal.log_joint_pdf(noise),)

    first = pool.log_p[rows] - normal.log_joint_pdf(pool.rest[rows].float())
    (second,) = by_chunks(again, target.chunk, pool.points[rows])
    holes = rows[~((first - second).abs() < _NIL_NATS / 2)]
    if not len(some := holes[torch.randperm(len(holes))[:soundings]]):
        return None
    masses = (log_density(pool.points[some]) - proposal.head_log_prob(pool.points[some])).exp()
    masses = masses.nan_to_num(0.0) * (nil / len(rows)) * (len(holes) / len(some)) / len(pool)
    if masses.sum() < _MAX_UNSEEN_MASS:
        return None
    where = torch.cat([masses.to(offsets) @ offsets[some], offsets.new_zeros(proposal.white)])
    what = f"the fit fails at about {min(masses.sum(), 1):.1%} of the hyperparameters' mass"
    return Problem(what, where, f"Use correction='mcmc'. {_REPARAMETERISE}")


def variational_gap(pool: Pool, values: Mapping[str, Tensor]) -> Problem | None:
    """How far importance weights move each margin of the fit, in posterior standard deviations.

    Both sides weigh the same draws, so a perfect fit scores zero whatever their number.
    """
    weights = pool.weights
    shift = weights - (pool.log_fit - pool.log_proposal).softmax(0)
    gaps = {}
    for name, value in values.items():
        if value.numel():
            draws = value.reshape(len(pool), -1).to(weights).nan_to_num(0.0, 0.0, 0.0)
            ordered, order = draws.sort(0)
            distance = (shift[order].cumsum(0)[:-1].abs() * ordered.diff(dim=0)).sum(0)
            spread = (weights @ (draws - weights @ draws).square()).sqrt()
            gaps[name] = float((distance / spread).nan_to_num(0.0, 0.0).max())
    over = sorted((n for n in gaps if gaps[n] > _MAX_VARIATIONAL_GAP), key=lambda n: -gaps[n])
    if not over:
        return None
    what = f"the uncorrected fit is off by about {gaps[over[0]]:.2f} standard deviations"
    return Problem(what, over, "Use correction='auto', or NUTS")


def differing_margins(
    draws: Mapping[str, Tensor], truth: Mapping[str, Tensor], ess: float
) -> Problem | None:
    """How far each margin of some draws (n, k) is from that of trusted ones, beyond their noise."""
    gaps, count = {}, len(next(iter(draws.values())))
    for name, exact in truth.items():
        both = (t.double().nan_to_num(0.0).sort(0).values for t in (draws[name], exact))
        levels = (torch.arange(_LEVELS, device=exact.device) + 0.5) / _LEVELS
        own, other = (ordered[(levels * len(ordered)).long()] for ordered in both)
        rounding = 100 * torch.finfo(exact.dtype).eps * other.abs().amax(0)
        distance = (own - other).abs().mean(0) / torch.maximum(other.std(0), rounding)
        gaps[name] = float(distance.nan_to_num(0.0).max())
    # The largest of so many distances between two samples of one distribution.
    margins = sum(exact.shape[1] for exact in truth.values())
    noise = math.sqrt(1 / ess + 1 / count) * (1.6 + 0.6 * math.sqrt(2 * math.log(margins)))
    limit = max(_MAX_VARIATIONAL_GAP, noise)
    if not (over := sorted((n for n in gaps if gaps[n] > limit), key=lambda n: -gaps[n])):
        return None
    what = f"the guide is off by about {gaps[over[0]]:.2f} standard deviations"
    return Problem(what, over, "Use correction='auto', or train it longer or with a richer family")


def poor_chains(chains: Chains) -> Problem | None:
    history = chains.history
    if chains.diverges:
        points, diverging = history.point.flatten(0, 1), history.diverging.flatten()
        shift = (points[diverging].mean(0) - points.mean(0)).abs() / points.std(0)
        shift = torch.cat([shift, shift.new_zeros(chains.rest.shape[1])])
        what = f"{chains.divergences} of {chains.transitions} MCMC transitions diverged"
        return Problem(what, shift, _REPARAMETERISE)
    if chains.cliffs.any() and chains.r_hat.max() < MAX_R_HAT:
        what = "the MCMC chains stop short of a tail that they cannot enter"
        return Problem(what, chains.cliffs, _REPARAMETERISE)
    r_hat, ess = float(chains.r_hat.max()), float(chains.ess.min())
    if r_hat < MAX_R_HAT and ess >= MIN_ESS:
        return None
    what = f"the MCMC chains have not mixed (R-hat {r_hat:.2f}, {ess:.0f} effective draws)"
    return Problem(what, 1 / chains.ess, _REPARAMETERISE)
