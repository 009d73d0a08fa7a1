"""What a refit takes from an earlier fit: places to start from, and never part of a density."""

from typing import NamedTuple

from torch import Tensor

from ..family.modules import Family
from ..model.reading import Reading
from ..numerics.terrain import Terrain
from ..results.record import Record


class Earlier(NamedTuple):
    # Its centre (p,), with the prior's for sites that are new or of another shape.
    point: Tensor
    is_conditional: bool
    ran_plain_chains: bool
    # If it is one copula over the same sites.
    family: Family | None
    terrain: Terrain | None


def earlier_fit(record: Record, terrain: Terrain | None, reading: Reading) -> Earlier | None:
    """None where the user's own start must rule, or the model is not one density."""
    old, view = record.approximation, reading.view
    if view.given or reading.obstacle:
        return None
    point, centre = view.point.clone(), old.layout.split(old.family.forward().centre())
    forms = [
        {name: (site.free_shape, site.kind, site.turns) for name, site in layout.sites.items()}
        for layout in (view.layout, old.layout)
    ]
    for name, form in forms[0].items():
        if forms[1].get(name) == form:
            point[view.layout.spans[name]] = centre[name].reshape(-1).to(point)
    is_conditional = old.layout.hyperparameters is not None
    is_same = [*forms[0].items()] == [*forms[1].items()]
    is_plain = is_same and not is_conditional and not old.layout.components
    ran_chains = record.diagnostics.correction == "mcmc" and not is_conditional
    is_easy = is_plain and not ran_chains and len(record.diagnostics.modes) == 1
    family = old.family if is_plain else None
    return Earlier(point, is_conditional, ran_chains, family, terrain if is_easy else None)
