"""Draws of one of Pyro's own guides, many at a time."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..numerics.target import by_chunks, chunk_size
from . import density
from .batching import Batched
from .layout import Layout
from .program import Program

_LOG_Q = ""  # no site can have this name


def guide_draws(
    guide: Callable[..., Any], program: Program, layout: Layout, count: int, like: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """Values (count, ...) of the layout's sites, and the guide's log density on their scale."""
    own = Program(guide, program.args, program.kwargs, data="all")

    def one(_: Tensor) -> dict[str, Tensor]:
        visits = {n: v for n, v in own.run(lambda visit: None).items() if v.role == "latent"}
        values = {}
        for name, site in layout.sites.items():
            if name not in visits or visits[name].value.shape != site.shape:
                raise ValueError(
                    f"the guide does not give site {name!r} a value of shape {site.shape}. Pass "
                    "the arguments that it was trained with, on all their rows."
                )
            values[name] = visits[name].in_row_order(visits[name].value, site.event_dim)
        log_q: Any = sum(density.total_log_prob(visit) for visit in visits.values())
        return values | {_LOG_Q: log_q}

    batched = Batched(one, like.new_zeros(1), randomness="different")
    chunk = chunk_size(4 * layout.size)
    found = by_chunks(lambda rows: list(batched(rows).values()), chunk, like.new_zeros(count, 1))
    values = dict(zip(batched.template, found, strict=True))
    log_q = values.pop(_LOG_Q)
    return values, log_q


def point_masses(values: dict[str, Tensor]) -> list[str]:
    """The sites that have one value at every draw."""
    return [name for name, v in values.items() if v.numel() and torch.equal(v[1:], v[:-1])]
