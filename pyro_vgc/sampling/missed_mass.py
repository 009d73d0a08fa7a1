"""Mass where a proposal all but never lands, which its own weights cannot reveal.

There is one test, `is_missed`. The functions differ in the probe points that they apply it to.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..density.target import by_chunks
from ..family import normal
from ..optimize.newton import Mode
from ..randomness import matched_normal, scattered_normal
from .adaptive import Weights
from .checks import Problem, Remedy
from .settings import LIMITS

# In spreads of the fit. Each is 2.5 times the last, which leaves no gap between them.
_SCATTER_WIDTHS, _SCATTER_DRAWS = (3.0, 7.2, 18.0, 48.0), 2048
# A weight this many nats below the usual is nil. Such draws matter within this many spreads.
_NIL_NATS, _FURTHEST = 5.0, 30.0
# Nil weights that are tried again for each probe: most are nil for a good reason.
_RETRIED = 8


def is_missed(log_p: Tensor, log_q: Tensor, margin: float = 1.0) -> Tensor:
    """Whether the posterior is far denser than the proposal. Both are normalised alike."""
    return log_p - log_q > math.log(margin * LIMITS.missed_ratio)


def _log_missed(weights: Weights, probes: Tensor, margin: float = 1.0) -> Tensor:
    """The normalised log posterior at those of the probes (n, p) that are missed, else −inf."""
    log_p = weights.target(probes).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    log_p = log_p - weights.pool.typical_log_weight
    return log_p.where(is_missed(log_p, weights.proposal.log_prob(probes), margin), -torch.inf)


def _offsets(weights: Weights, points: Tensor) -> Tensor:
    return (points - weights.proposal.centre).abs() / weights.proposal.scale


def about_modes(weights: Weights, modes: Sequence[Mode]) -> Problem | None:
    """The probes are draws from each mode's Laplace approximation."""
    gaussians = [mode.gaussian for mode in modes if mode.converged]
    if len(modes) < 2 or not gaussians:
        return None
    noise = matched_normal(32, weights.proposal.size, weights.proposal.centre)
    probes = torch.cat([g.loc + g.colour(noise) for g in gaussians])
    log_probe = torch.stack([normal.log_joint_pdf(noise) - g.log_determinant() for g in gaussians])
    log_p = _log_missed(weights, probes).view_as(log_probe)
    masses = (log_p - log_probe).exp().mean(1).where(log_p.isfinite().float().mean(1) > 0.5, 0.0)
    if not masses.sum() > LIMITS.missed_mode:
        return None
    share = float(1 - 1 / (1 + masses.sum()))
    what = f"the posterior has separate modes, and the fit misses at least {share:.1%} of its mass"
    return Problem(what, _offsets(weights, gaussians[int(masses.argmax())].loc), Remedy.MODES)


def at_points(weights: Weights, probes: Tensor) -> Problem | None:
    """The probes (n, p) are known to have mass."""
    if not (missed := _log_missed(weights, probes).isfinite()).any():
        return None
    offsets = _offsets(weights, probes[missed]).amax(0)
    return Problem("the posterior has mass far from the fit", offsets, Remedy.MCMC)


def distant_points(weights: Weights) -> Tensor:
    """Points (n, p) of any missed mass that probes find when they are scattered widely."""
    centre, scale = weights.proposal.centre, weights.proposal.scale
    widths = centre.new_tensor(_SCATTER_WIDTHS)
    white, log_probe = scattered_normal(_SCATTER_DRAWS, len(centre), widths)
    probes, log_probe = centre + scale * white, log_probe - scale.log().sum()
    masses = (_log_missed(weights, probes, 10.0) - log_probe).exp().nan_to_num(0.0) / len(probes)
    # One hit alone says little: in an ordinary tail it can stand for far too much mass.
    if not masses.sum() - masses.max() > LIMITS.missed_tail:
        return probes[:0]
    return probes[torch.multinomial(masses, 16, replacement=True)]


def where_whitening_fails(
    weights: Weights, log_density: Callable[[Tensor], Tensor], probes: int
) -> Problem | None:
    """Hyperparameters whose weights are nil only because the field's map fails there.

    Other noise then gives quite another weight. `log_density` is their marginal, found without the
    map. It need only be roughly normalised, and is asked at `probes` points at most.
    """
    target, proposal, pool = weights[:3]
    size, typical = proposal.hyper_size, pool.typical_log_weight
    if pool.points is None or not size:
        return None
    offsets = ((pool.points - proposal.centre[:size]) / proposal.scale[:size]).abs()
    (rows,) = ((pool.log_weights < typical - _NIL_NATS) & (offsets.amax(1) < _FURTHEST)).nonzero().T
    if not (nil := len(rows)):
        return None
    rows = rows[torch.randperm(nil)[: _RETRIED * probes]]

    def again(hyper: Tensor) -> tuple[Tensor]:
        noise = hyper.new_empty(len(hyper), proposal.field_size).normal_()
        return (target(torch.cat([hyper, noise], 1)) - normal.log_joint_pdf(noise),)

    first = pool.log_p[rows] - normal.log_joint_pdf(pool.field_noise[rows].float())
    (second,) = by_chunks(again, target.chunk, pool.points[rows])
    holes = rows[~((first - second).abs() < _NIL_NATS / 2)]
    if not len(some := holes[torch.randperm(len(holes))[:probes]]):
        return None
    masses = (log_density(pool.points[some]) - proposal.hyper_log_prob(pool.points[some])).exp()
    masses = masses.nan_to_num(0.0) * (nil / len(rows)) * (len(holes) / len(some)) / len(pool)
    if masses.sum() < LIMITS.missed_tail:
        return None
    where = torch.cat([masses.to(offsets) @ offsets[some], offsets.new_zeros(proposal.field_size)])
    what = f"the fit fails at about {min(masses.sum(), 1):.1%} of the hyperparameters' mass"
    return Problem(what, where, Remedy.MCMC)
