"""Whether a run pairs the fitted effects of groups with data that they were not fitted to."""

import torch
from torch import Tensor

from . import density, pointwise
from .program import skips_rows
from .readout import Readout

# In unconstrained units.
_NUDGE = 0.1


def has_other_data(fitted: Readout, now: Readout) -> bool:
    """By the data's density, so that other inputs count too. Not known of a minibatch."""
    if skips_rows(fitted.visits) or skips_rows(now.visits) or not (names := _data_sites(now)):
        return False
    if names != _data_sites(fitted):
        return True
    one, other = (_terms(readout, fitted.example) for readout in (fitted, now))
    return one.shape != other.shape or not torch.allclose(one, other, 1e-4, 1e-4, equal_nan=True)


def effects_in(readout: Readout) -> list[str]:
    """The latent sites of the data's own plates, and those that the data's rows index."""
    plates = {frame.name for name in _data_sites(readout) for frame in readout.visits[name].frames}
    layout, found = readout.layout, []
    for name, site in layout.sites.items():
        if site.is_padded or site.size < 2:
            continue
        dims = {0, len(site.free_shape) - 1}
        if plates & dict(site.plates).keys() or any(_is_indexed(readout, name, d) for d in dims):
            found.append(name)
    return found


def _is_indexed(readout: Readout, name: str, dim: int) -> bool:
    """No row responds both to the first entry along this dimension and to the others."""
    layout, centre = readout.layout, readout.example + _NUDGE
    if (size := layout.sites[name].free_shape[dim]) < 2:
        return False
    before, responses = _terms(readout, centre), []
    for start, length in ((0, 1), (1, size - 1)):
        point = centre.clone()
        own = (
            point[layout.spans[name]].view(layout.sites[name].free_shape).narrow(dim, start, length)
        )
        own += _NUDGE * torch.arange(1, 1 + own.numel()).sin().view(own.shape).to(own)
        responses.append(_terms(readout, point) != before)
    return bool((responses[0] | responses[1]).any() and not (responses[0] & responses[1]).any())


def _data_sites(readout: Readout) -> list[str]:
    plated = [name for name in pointwise.factors(readout.visits) if readout.visits[name].frames]
    return pointwise.observed(readout.visits) + plated


def _terms(readout: Readout, point: Tensor) -> Tensor:
    states = {name: readout.visits[name].value * 0 for name in readout.enumerated}
    visits = readout.layout.visit(readout.program, point, states=states)
    terms = (density.elementwise_log_prob(visits[name]) for name in _data_sites(readout))
    return torch.cat([own.flatten().to(point) for own in terms])
