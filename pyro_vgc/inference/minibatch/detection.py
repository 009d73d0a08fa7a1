"""Whether a guide is minibatched, and how much of its data the arguments of `check` hold."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...guide.approximation import Approximation, plate_rows
from ...guide.guard import check_finite
from ...model.joining import joined
from ...model.program import Program, has_hidden_latents
from ...model.prototype import read_model
from ...model.subsampling import Batch, Subsampling
from .batches import WRONG_ARGUMENTS, Batches, misfit
from .rows import BatchPlan, of_all_rows, of_batches, of_one_call


def plan_for(
    guide: Any,
    own: Approximation | None,
    program: Program,
    batches: Batches | None,
    *,
    is_recalled: bool,
    is_lifted: bool,
) -> BatchPlan | None:
    """None unless the guide is minibatched.

    The program's arguments are `is_recalled` from the guide's first call if the user gave none.
    """
    if own:
        check_finite(own.family.forward().centre()[None], own.layout.sites_at)
    has_seen_other = own is not None and own.has_seen_other_data
    try:
        subsampling = _subsampling(guide, own, program).learnt(program.args)
        batch = subsampling.batch(program.args)
    except WRONG_ARGUMENTS as error:
        if batches is not None:
            raise misfit(0, error) from error
        if has_seen_other and is_recalled:
            raise
        return None  # reading the model copes with more, and has the better errors
    if has_hidden_latents(batch.visits):
        return None
    if batches is not None:
        return of_batches(subsampling, batches, is_lifted=is_lifted)
    if is_recalled and has_seen_other and _holds_data([program.args, program.kwargs]):
        return of_one_call(subsampling, batch, "none")
    if batch.factor > 1 or batch.skips_rows:
        if subsampling.is_flexible and subsampling.draws_rows(batch):
            return of_one_call(subsampling, batch, "random")
        if is_recalled:
            return of_one_call(subsampling, batch, "none")
        if batch.skips_rows or has_seen_other or _scale_follows_rows(subsampling, batch):
            return of_one_call(subsampling, batch, "one")
    if has_seen_other or subsampling.picked or _began_on_a_batch(guide, own, subsampling):
        return of_all_rows(subsampling, batch, is_lifted=is_lifted)
    return None


def _scale_follows_rows(subsampling: Subsampling, batch: Batch) -> bool:
    """A scale on the data may also be their weight, which does not change with their number."""
    args = batch.program.args
    twin = [arg[:] if isinstance(arg, Tensor | np.ndarray) and arg.ndim else arg for arg in args]
    with suppress(*WRONG_ARGUMENTS):
        return (
            subsampling.batch(joined([list(args), twin], [batch.count] * 2)).factor != batch.factor
        )
    return False


def _subsampling(guide: Any, own: Approximation | None, program: Program) -> Subsampling:
    rows = partial(plate_rows, getattr(guide, "create_plates", None))
    if own:
        return Subsampling(
            program.model, program.kwargs, own.layout, own.family.forward().centre(), rows
        )
    prototype = read_model(
        replace(program, indices=rows(program.args, program.kwargs)).differentiable()
    )
    layout, pieces = prototype.layout, []
    for name, site in layout.sites.items():
        free = prototype.free(name).reshape(-1)
        pieces.append(free if len(free) == site.size else free.new_zeros(site.size))
    return Subsampling(program.model, program.kwargs, layout, torch.cat(pieces), rows)


def _holds_data(value: Any) -> bool:
    if isinstance(value, dict | tuple | list):
        items = [*value.values()] if isinstance(value, dict) else value
        return any(map(_holds_data, items))
    return not isinstance(value, int | float | str | np.generic | None)


def _began_on_a_batch(guide: Any, own: Approximation | None, subsampling: Subsampling) -> bool:
    if own is None:
        trace = getattr(guide, "prototype_trace", None)
        stacks = (
            [site.get("cond_indep_stack", ()) for site in trace.nodes.values()] if trace else []
        )
        return any(f.full_size not in (None, f.size) for stack in stacks for f in stack)
    if own.call is not None:
        with suppress(*WRONG_ARGUMENTS):
            return replace(subsampling, kwargs=own.call[1]).batch(own.call[0]).skips_rows
    return any(site.is_local for site in own.layout.sites.values())
