"""The pointwise log likelihood, and which of its elements are data."""

from collections.abc import Sequence

import pyro.distributions as dist
import torch
from torch import Tensor

from . import density
from .discrete import held_out_log_prob
from .program import Visit, base_distribution
from .readout import Readout
from .supports import compact


def log_likelihood(readout: Readout, names: Sequence[str], points: Tensor) -> dict[str, Tensor]:
    """The unscaled log density of each observation, with the enumerated sites summed out."""

    def read(visits: dict[str, Visit]) -> dict[str, Tensor]:
        if readout.enumerated:
            found = held_out_log_prob(visits, names)
        else:
            found = {name: density.log_prob(visits[name]) for name in names}
        return {n: terms.reshape(shapes[n]).to(points.dtype) for n, terms in found.items()}

    shapes = {name: density.log_prob(readout.visits[name]).shape for name in names}
    return readout.map_enumerating(read, points) if names else {}


def is_masked_by_states(readout: Readout, name: str) -> bool:
    """Such a site is one branch of a likelihood, and has no density of its own."""
    plain, wide = readout.visits[name], readout.under_enumeration[name]
    dims = len(base_distribution(plain.fn).batch_shape)
    masks = [compact(mask) for mask in density.masks(wide) if isinstance(mask, Tensor)]
    return any(mask.shape[: max(0, mask.dim() - dims)].numel() > 1 for mask in masks)


def is_data(visit: Visit) -> Tensor:
    """For each element of the site's log density, whether anything in it is observed."""
    base, terms = base_distribution(visit.fn), density.log_prob(visit)
    shown = torch.as_tensor(density.unmasked(visit), device=terms.device)
    if visit.role == "factor":  # which has no mask if its author multiplied by one
        return shown & (terms != 0)
    if isinstance(base, dist.NanMaskedNormal | dist.NanMaskedMultivariateNormal):
        is_number = ~visit.value.isnan()
        shown = shown & (is_number.any(-1) if base.event_shape else is_number)
    events = visit.fn.event_shape[: len(visit.fn.event_shape) - len(base.event_shape)]
    return shown.expand(terms.shape + events).reshape(*terms.shape, -1).any(-1)
