"""Whether our log density is the one that Pyro finds, by plain runs of the model at a few points.

Only differences between points count. Where float32 spoils Pyro's own sums, ours may instead agree
with the same run in float64.
"""

import torch
from torch import Tensor

from ..family.normal import widest_dtype
from ..memory import CHUNK_ELEMENTS
from ..randomness import aside
from .log_joint import LogJoint
from .widening import Rounding

# In nats, and as a share of a point's depth below the best: what rounding may explain.
_SLACK, _SLACK_BY_DEPTH = 0.03, 1e-3
# Pyro's own rounding explains this many times itself, up to the second in nats.
_ROUNDINGS, _MOST_ROUNDING = 3.0, 0.6
# This far below the best point, it does not matter whether a density overflows.
_DEPTH = 30.0
# Draws are spread by this factor to find where ours rules points out, and this many are looked at.
_SPREAD, _SPREAD_DRAWS = 3.0, 32
# A kernel's own steps may be rounded this many times as much as its result.
_KERNELS = 30.0


class Audit:
    """Of points (n, p). Pyro's densities are found once, for any number of ours."""

    def __init__(self, joint: LogJoint, points: Tensor, is_validated: bool) -> None:
        self.joint, self.is_validated = joint, is_validated
        trust = joint.trust
        self.points = points if trust is None else points.clamp(trust.lower, trust.upper)
        with aside():
            self.plain = joint.plainly(self.points, is_validated)
        self._wide: Tensor | None = None

    def agrees(self, joint: LogJoint) -> bool:
        with aside():
            return all(map(self._is_right, joint.every_way(self.points)))

    def _is_right(self, found: Tensor) -> bool:
        if not _differ(found, self.plain).any():
            return True
        points, program = self.points, self.joint.program
        if points.dtype == torch.float64 or program.in_float64:
            return False
        if widest_dtype(points.device) != torch.float64:
            return not _differ(found, self.plain, _MOST_ROUNDING).any()
        if self._wide is None:
            self._wide = self.joint.plainly(points.double(), self.is_validated, in_float64=True)
        rounding = _gaps(self.plain, self._wide).nan_to_num(torch.inf).max()
        slack = min(_MOST_ROUNDING, _ROUNDINGS * float(rounding))
        # Where both fail in float32 alike, the fault is the dtype's, which is judged elsewhere.
        is_shared = ~(found.isfinite() | self.plain.isfinite())
        return not (_differ(found, self._wide, slack) & ~is_shared).any()


def _gaps(found: Tensor, known: Tensor) -> Tensor:
    """From their difference at the highest point that both can find. NaN where either cannot."""
    gaps = (found - known).where(found.isfinite() & known.isfinite(), torch.nan)
    return (gaps - gaps[known.where(gaps.isfinite(), -torch.inf).argmax()]).abs()


def _differ(found: Tensor, known: Tensor, slack: float = 0.0) -> Tensor:
    own, other = (each.nan_to_num(-torch.inf, -torch.inf, -torch.inf) for each in (found, known))
    depth = other.max() - other
    is_off = _gaps(found, known) > _SLACK + slack + _SLACK_BY_DEPTH * depth
    is_lost = (depth < _DEPTH) & ~own.isfinite()
    return is_off | is_lost | ((own.max() - own < _DEPTH) & ~other.isfinite())


def first_points(centre: Tensor, guesses: Tensor) -> Tensor:
    """The point (p,) where the model was read and recorded, and two of its prior's draws (m, p)."""
    return torch.cat([centre[None], guesses[:2].to(centre)])


def extreme_rows(draws: Tensor, count: int) -> list[int]:
    """Of draws (n, p): the first, then those that lie furthest out in a coordinate, then any."""
    own = draws[:, :: 1 + draws.numel() // CHUNK_ELEMENTS]
    (lowest, first), (highest, last), centre = own.min(0), own.max(0), own.mean(0)
    reach = torch.cat([centre - lowest, highest - centre]) / (own - centre).abs().mean(0).repeat(2)
    extremes = torch.cat([first, last])[reach.nan_to_num(0.0).argsort(descending=True)]
    others = range(0, len(draws), 1 + len(draws) // count)
    return [*dict.fromkeys([0, *extremes[: 4 * count].tolist(), *others])][:count]


def telling_points(joint: LogJoint, draws: Tensor, count: int) -> Tensor:
    """About `count` of these draws (n, p), most of them extreme; one beyond them, and any there
    that `joint` rules out."""
    few = draws[:: max(1, len(draws) // _SPREAD_DRAWS)]
    wide = few.median(0).values.lerp(few, _SPREAD)
    if not joint.why_slow:
        wide = wide[joint.every_way(wide)[0].isfinite().int().argsort(stable=True)]
    return torch.cat([draws[extreme_rows(draws, count)], wide[: 1 + count // 8]])


def widens_faithfully(joint: LogJoint, points: Tensor) -> bool:
    """Whether the model in float64 is the same model, as far as a few points (n, p) show.

    It may differ from float32 by about as much as rounding each of its results would change it.
    """
    narrow = joint.plainly(points, False)
    wide = joint.plainly(points.double(), False, in_float64=True)
    with Rounding():
        rounded = joint.plainly(points.double(), False, in_float64=True)
    rounding = (rounded - wide).abs().nan_to_num(torch.inf).max()
    return not (narrow - wide).abs().nan_to_num(0.0, 0.0).median() > _SLACK + _KERNELS * rounding
