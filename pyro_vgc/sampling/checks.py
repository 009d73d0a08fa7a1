"""What can be wrong with an answer. Each check returns a `Problem`, or None."""

import math
from collections.abc import Mapping, Sequence
from enum import Enum, auto
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.budget import GiveWay
from ..density.native.target import NativeTarget
from ..density.target import Target
from ..family.gaussians import Moments
from ..optimize.gaussian import roughness
from .chains import Chains
from .importance import Pool
from .proposal import Proposal
from .settings import LIMITS

# Where a share of a Gaussian's draws fails, over four times as many wide ones do.
_WIDE_FAILURES = 0.2
# At a wall, the density falls by this many nats along this share of the lines to failed draws.
_WALL_NATS, _WALL_SHARE, _WALL_PROBES, _BISECTIONS = 7.0, 0.9, 32, 24
# Quantiles at which two samples are compared.
_LEVELS = 1000
# The numbers in the heaviest draws, from which the coordinates at fault are found.
_BLAME_ELEMENTS = 2**20
# With a larger R̂, that is the fault to name, and divergences are a symptom.
_APART = 1.5


class Remedy(Enum):
    """Those whose words depend on the model and the options."""

    MODES = auto()
    MCMC = auto()
    GO_ON = auto()
    LONGER = auto()
    SHORTER_STEPS = auto()


class Problem(NamedTuple):
    """`where` is how bad each coordinate is, or the names of the culprits."""

    what: str
    where: Tensor | Sequence[str]
    remedy: str | Remedy


class Improper(GiveWay):
    """Chains have spread so far in each coordinate. If no attempt ends, the verdict says so."""

    def __init__(self, spread: Tensor) -> None:
        super().__init__("its trajectories never turn, as where a posterior is improper")
        what = "the MCMC chains run off and have not mixed"
        self.problem = Problem(what, spread, "Check that the posterior is proper")


def failing_model(pool: Pool, is_table: bool = False) -> Problem | None:
    """A table has no mass where the model fails, so there the wide draws must show it."""
    failed = pool.failed_fraction
    if is_table:
        failed = max(
            failed, _WIDE_FAILURES * float(pool.log_p[~pool.is_own].isnan().float().mean())
        )
    if failed <= LIMITS.failed_fraction:
        return None
    return Problem(
        f"the model failed or gave NaN at {failed:.0%} of the draws, which were "
        "taken to be impossible",
        [],
        "Use float64, add jitter to matrices, or state the constraint in the prior",
    )


def fails_beyond_a_wall(target: Target, pool: Pool) -> bool:
    """Whether the density dies away before it turns NaN, as at the end of the data's support."""
    if pool.is_empty:
        return False
    failed = pool.log_p.isnan().nonzero()[:, 0]
    rows = pool.weights.topk(count := min(len(failed), _WALL_PROBES)).indices
    inside, outside = pool.whole(rows), pool.whole(failed[:: len(failed) // count][:count])
    heights = pool.log_p[rows]
    for _ in range(_BISECTIONS):
        found = target(middle := (inside + outside) / 2)
        is_in = ~found.isnan()
        heights, inside = found.where(is_in, heights), middle.where(is_in[:, None], inside)
        outside = outside.where(is_in[:, None], middle)
    return bool((heights < pool.log_p[rows] - _WALL_NATS).float().mean() >= _WALL_SHARE)


def failing_gradient(target: Target, points: Tensor) -> Problem | None:
    """At points where the density itself is finite."""
    is_nan = target.gradient(points).isnan() & target(points).isfinite()[:, None]
    if not is_nan.any(1).all():
        return None
    remedy = "Look for a rate, probability or root of exactly 0, and drop those rows or clamp it"
    return Problem("the model's gradient is NaN", is_nan.float().mean(0), remedy)


def miscompiled(native: NativeTarget, points: Tensor) -> Problem | None:
    if native.tape.agrees(points):
        return None
    what = "the compiled density differs from the model's at some of the draws"
    return Problem(what, [], "Set CC=false in the environment, and please report it")


def rough_density(target: Target, gaussian: Moments) -> Problem | None:
    noise = roughness(target, gaussian)
    if noise <= LIMITS.roughness:
        return None
    what = f"the log density has rounding noise of about {noise:.2g} nats"
    return Problem(what, [], "Make the default dtype float64, rescale the data, detach no latent")


def psis_failure(proposal: Proposal, pool: Pool) -> Problem | None:
    """Whether importance sampling has failed to see all of the posterior."""
    if not pool.passes_psis:
        what = (
            f"the fit is too far from the posterior for importance sampling (Pareto k "
            f"{pool.pareto_k:.2f}, {pool.ess:.0f} effective draws of {len(pool)})"
        )
    elif pool.points is not None and not pool.tail_share.max() < LIMITS.tail_share:
        what = "the posterior's tails are too heavy for importance sampling"
    else:
        return None
    if pool.points is None:
        return Problem(what, [], Remedy.MCMC)
    weights, rows = pool.weights.topk(min(len(pool), max(8, _BLAME_ELEMENTS // proposal.size)))
    offsets = (pool.whole(rows) - proposal.centre) / proposal.scale
    return Problem(what, weights.to(offsets) @ offsets.square().clamp(max=1e6), Remedy.MCMC)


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
    over = sorted((n for n in gaps if gaps[n] > LIMITS.variational_gap), key=lambda n: -gaps[n])
    if not over:
        return None
    what = f"the uncorrected fit is off by {_in_sds(gaps[over[0]])}"
    return Problem(what, over, "Use correction='auto'")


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
    limit = max(LIMITS.variational_gap, noise)
    if not (over := sorted((n for n in gaps if gaps[n] > limit), key=lambda n: -gaps[n])):
        return None
    what = f"the guide is off by {_in_sds(gaps[over[0]])}"
    return Problem(what, over, "Use correction='auto', or train it longer or with a richer family")


def _in_sds(gap: float) -> str:
    amount = f"about {gap:.2f}" if gap < 1000 else "over 1,000"
    return f"{amount} standard deviations"


def poor_chains(chains: Chains) -> Problem | None:
    history = chains.history
    if chains.diverges and chains.r_hat.max() < _APART:
        points, diverging = history.point.flatten(0, 1), history.diverging.flatten()
        shift = (points[diverging].mean(0) - points.mean(0)).abs() / points.std(0)
        shift = torch.cat([shift, shift.new_zeros(chains.field_noise.shape[1])])
        what = f"{chains.divergences} of {chains.transitions} MCMC transitions diverged"
        return Problem(what, shift, Remedy.SHORTER_STEPS)
    r_hat, ess = float(chains.r_hat.max()), float(chains.ess.min())
    if not (r_hat < LIMITS.r_hat and ess >= LIMITS.ess):
        what = f"the MCMC chains have not mixed (R-hat {r_hat:.2f}, {ess:.0f} effective draws)"
        return Problem(what, 1 / chains.ess, Remedy.LONGER)
    if chains.began_cold:
        return Problem("some MCMC chains were kept before they were warm", [], Remedy.LONGER)
    if chains.cut_tails.any():  # with fewer draws, any tail can seem to end abruptly
        what = "the MCMC chains stop short of a tail that they cannot enter"
        return Problem(what, chains.cut_tails, Remedy.SHORTER_STEPS)
    return None
