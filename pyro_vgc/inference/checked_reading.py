"""Reading a model for `fit`, which refuses at once what Pyro would, and what has no density."""

from contextlib import suppress
from dataclasses import replace

import torch
from pyro.distributions.util import is_validation_enabled

from ..model import density
from ..model.batching import MODEL_FAILURES
from ..model.parameters import ModelParameters
from ..model.program import Program
from ..model.prototype import NothingToFit, Prototype, read_model
from ..model.reading import Reading, read_density
from ..model.shortcuts import VALIDATED
from ..randomness import aside
from ..variational.options import Options

# Points about the one where the model was read, and how far off they are.
_NEIGHBOURS, _NEAR = 8, 0.01


def read_checked(
    program: Program, options: Options, max_elements: float, parameters: ModelParameters
) -> Reading:
    prototype = _read_somehow(program, options)
    if not prototype.layout.size:
        raise NothingToFit
    options.margins_for(prototype.layout)  # so that bad options fail at once
    reading = read_density(prototype, options.init_loc_fn, max_elements, parameters)
    if _is_refused(reading) and program.dropped != VALIDATED:
        # It raises Pyro's own objection, unless there is a point where Pyro has none.
        return read_checked(replace(program, dropped=VALIDATED), options, max_elements, parameters)
    if not reading.obstacle and not reading.view.point.all():
        _check_neighbours(reading)
    return reading


def _read_somehow(program: Program, options: Options) -> Prototype:
    """A matrix may be positive definite, or a density finite, only in float64."""
    try:
        return read_model(program, init_loc_fn=options.init_loc_fn)
    except MODEL_FAILURES:
        with suppress(*MODEL_FAILURES):
            if torch.get_default_dtype() == torch.float32 and not program.in_float64:
                wide = replace(program, in_float64=True)
                return read_model(wide, init_loc_fn=options.init_loc_fn)
        raise


def _is_refused(reading: Reading) -> bool:
    """By Pyro's validation. That also looks at what masks hide, which does no harm here."""
    if reading.is_validated or reading.obstacle or not is_validation_enabled():
        return False
    visits = [visit for visit in reading.view.visits.values() if not visit.is_record]
    return not any(mask is not None for visit in visits for mask in density.masks(visit))


def _check_neighbours(reading: Reading) -> None:
    """The origin can be the one point with a density, as a Gamma's shape of 1 is for data of 0."""
    with aside():
        centre = reading.view.point
        offsets = _NEAR * centre.new_empty(_NEIGHBOURS // 2, len(centre)).normal_()
        points = centre + torch.cat([offsets, -offsets])
        if reading.joint.every_way(points)[0].isfinite().any():
            return
        if (fault := reading.joint.fault_among(points)) and "infinite" in fault[1]:
            raise ValueError(
                f"{fault[1]}, so there is no posterior. Look for data on the edge of the support, "
                "such as exact zeros, and treat them as censored or by a hurdle."
            )
