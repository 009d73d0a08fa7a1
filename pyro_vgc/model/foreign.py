"""Draws of one of Pyro's own guides, many at a time."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import pyro
import torch
from pyro.infer.autoguide import AutoGuide
from torch import Tensor

from ..density.target import by_chunks, chunk_size
from . import density
from .batching import MODEL_FAILURES, Batched
from .layout import Layout
from .program import Program

_LOG_Q = ""  # no site can have this name


def guide_draws(
    guide: Callable[..., Any], program: Program, layout: Layout, count: int, like: Tensor
) -> tuple[dict[str, Tensor], Tensor]:
    """Values (count, ...) of the layout's sites, and the guide's log density on their scale."""

    def drawn(run: Callable[..., Any], *lead: int) -> dict[str, Tensor]:
        whole = Program(run, program.args, program.kwargs, "all", program.indices)
        visits = whole.run(lambda visit: None)
        visits, values = {n: v for n, v in visits.items() if v.role == "latent"}, {}
        for name, site in layout.sites.items():
            shape = (*lead, *site.shape)
            if name not in visits or visits[name].value.numel() != math.prod(shape):
                raise ValueError(
                    f"the guide does not give site {name!r} a value of shape {site.shape}. Pass "
                    "the arguments that it was trained with, on all their rows."
                )
            values[name] = visits[name].in_row_order(
                visits[name].value.reshape(shape), site.event_dim
            )
        log_q: Any = sum(density.log_prob(v).reshape(*lead, -1).sum(-1) for v in visits.values())
        return values | {_LOG_Q: log_q}

    def one(_: Tensor) -> dict[str, Tensor]:
        return drawn(guide)

    def many(rows: Tensor) -> list[Tensor]:
        if batched.why_slow and isinstance(guide, AutoGuide):  # these can all draw in a plate

            def in_plate(*args: Any, **kwargs: Any) -> None:
                with pyro.plate("_draws", len(rows), dim=-1 - layout.plate_nesting):
                    guide(*args, **kwargs)

            with suppress(*MODEL_FAILURES):
                return list(drawn(in_plate, len(rows)).values())
        return list(batched(rows).values())

    batched = Batched(one, like.new_zeros(1), randomness="different")
    chunk = chunk_size(4 * layout.size)
    found = by_chunks(many, chunk, like.new_zeros(count, 1))
    values = dict(zip(batched.template, found, strict=True))
    log_q = values.pop(_LOG_Q)
    return values, log_q


def point_masses(values: dict[str, Tensor]) -> list[str]:
    """The sites that have one value at every draw."""
    return [name for name, v in values.items() if v.numel() and torch.equal(v[1:], v[:-1])]
