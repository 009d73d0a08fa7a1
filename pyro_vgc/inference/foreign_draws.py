"""Draws of one of Pyro's guides, in our unconstrained coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..model.foreign import guide_draws, point_masses
from ..model.layout import Layout
from ..model.program import Program
from ..sampling.draws import Draws


class Foreign(NamedTuple):
    """`draws` has log q on the model's own scale. A share `outside` the supports was replaced."""

    draws: Draws
    log_jacobian: Tensor
    outside: float


def foreign_draws(
    guide: Any,
    program: Program,
    layout: Layout,
    count: int,
    like: Tensor,
    unconstrain: Callable[[dict[str, Tensor]], tuple[Tensor, Tensor]],
) -> Foreign:
    values, log_q = guide_draws(guide, program, layout, count, like)
    if fixed := point_masses(values):
        raise ValueError(
            f"{type(guide).__name__} gives site {fixed[0]!r} one value and no distribution, so "
            "there is nothing to check. Use a guide such as AutoNormal, or fit; for "
            "AutoLaplaceApproximation, check its laplace_approximation(*args)."
        )
    points, log_jacobian = unconstrain(values)
    if not (inside := points.isfinite().all(1)).float().mean() > 0.1:
        sites = layout.worst_sites((~points.isfinite()).float().mean(0))
        raise ValueError(
            f"most of the guide's draws of site {sites[0]!r} are NaN or outside its support. Train "
            "a new guide with a smaller learning rate, or use fit."
        )
    (rows,) = inside.nonzero().T
    rows = rows[torch.arange(count) % len(rows)]
    draws = Draws(points[rows], 1, {"log_q": log_q[rows]})
    return Foreign(draws, log_jacobian[rows], 1 - float(inside.float().mean()))
