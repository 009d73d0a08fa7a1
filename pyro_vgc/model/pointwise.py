"""The pointwise log likelihood, and which of its elements are data."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from torch import Tensor

from ..arguments import check_choice
from . import density
from .discrete import held_out_log_prob
from .program import Visit, base_distribution
from .ranges import with_walls
from .readout import Readout
from .supports import compact


def observed(visits: Mapping[str, Visit]) -> list[str]:
    return [n for n, visit in visits.items() if visit.role == "observed" and not visit.is_hidden]


def factors(visits: Mapping[str, Visit]) -> list[str]:
    """Those that count for anything."""
    found = (n for n, visit in visits.items() if visit.role == "factor" and not visit.is_hidden)
    return [name for name in found if _is_data(visits[name]).any()]


def listed_data(visits: Mapping[str, Visit], wanted: Any) -> tuple[list[str], list[str]]:
    """The sites that `log_likelihood=wanted` stands for, and the factors left in doubt."""
    data, others = observed(visits), factors(visits)
    if not isinstance(wanted, str | list | tuple):
        check_choice("log_likelihood", wanted, (True, False))
        return (data, others) if wanted else ([], [])
    names = [wanted] if isinstance(wanted, str) else list(wanted)
    names = [f"{name}_observed" if f"{name}_observed" in data else name for name in names]
    for name in names:
        check_choice("each of log_likelihood", name, (*data, *others))
    return [*dict.fromkeys(names)], []


def about_factors(names: Sequence[str], others: Sequence[str]) -> str:
    return (
        f"of the factors {others} is left out, as a factor may as well be a prior. List the sites "
        f"that are data, as in log_likelihood={[*names, *others]}"
    )


def log_likelihood(readout: Readout, names: Sequence[str], points: Tensor) -> dict[str, Tensor]:
    """The unscaled log density of each observation, with the enumerated sites summed out."""

    def read(visits: dict[str, Visit]) -> dict[str, Tensor]:
        if readout.enumerated:
            found = held_out_log_prob(visits, names)
        else:
            found = {name: density.log_prob(visits[name]) for name in names}
        found = {name: with_walls(terms, visits[name]) for name, terms in found.items()}
        return {n: terms.reshape(shapes[n]).to(points.dtype) for n, terms in found.items()}

    shapes = {name: density.log_prob(readout.visits[name]).shape for name in names}
    return readout.map_enumerating(read, points) if names else {}


def is_masked_by_states(readout: Readout, name: str) -> bool:
    """Such a site is one branch of a likelihood, and has no density of its own."""
    plain, wide = readout.visits[name], readout.under_enumeration[name]
    dims = len(base_distribution(plain.fn).batch_shape)
    masks = [compact(mask) for mask in density.masks(wide) if isinstance(mask, Tensor)]
    return any(mask.shape[: max(0, mask.dim() - dims)].numel() > 1 for mask in masks)


def data_points(visits: Mapping[str, Visit]) -> dict[str, Tensor]:
    """For each element of these sites' log densities, whether it is a data point.

    A factor's zeros are taken for a mask, unless it shares rows with another of the sites.
    """
    found = {name: _is_data(visit) for name, visit in visits.items()}
    plates = {name: {frame.name for frame in visit.frames} for name, visit in visits.items()}
    for name in (name for name, visit in visits.items() if visit.role == "factor"):
        own, shown = found[name], density.unmasked(visits[name])
        for other, theirs in found.items():
            if plates[other] == plates[name] and theirs.shape == own.shape and (theirs & own).any():
                found[name] = found[name] | (theirs & shown)
    return found


def _is_data(visit: Visit) -> Tensor:
    base, terms = base_distribution(visit.fn), density.log_prob(visit)
    shown = torch.as_tensor(density.unmasked(visit), device=terms.device)
    if visit.role == "factor":  # which has no mask if its author multiplied by one
        return shown & (terms != 0)
    if isinstance(base, dist.NanMaskedNormal | dist.NanMaskedMultivariateNormal):
        is_number = ~visit.value.isnan()
        shown = shown & (is_number.any(-1) if base.event_shape else is_number)
    events = visit.fn.event_shape[: len(visit.fn.event_shape) - len(base.event_shape)]
    return shown.expand(terms.shape + events).reshape(*terms.shape, -1).any(-1)
