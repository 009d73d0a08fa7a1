"""What can be wrong with a model or its data, said with the site's name and a remedy."""

from collections.abc import Mapping
from itertools import zip_longest

import pyro.distributions as dist
import torch

from ..family.arrays import tensor_of
from . import density
from .constraints import latent_support, true_constraint
from .isolation import unvalidated
from .program import Visit, base_distribution
from .ranges import ranges_of
from .supports import Support


class Refusal(Exception):
    """A fault of the model that no other starting point can cure."""


def checked_support(visit: Visit) -> Support:
    name, base = visit.name, base_distribution(visit.fn)
    family = type(base).__name__
    if isinstance(base, dist.Delta):
        raise Refusal(f"latent site {name!r} is a Delta. Record it with pyro.deterministic.")
    try:
        constraint = visit.fn.support
        if constraint.is_discrete:
            raise Refusal(
                f"latent site {name!r} is discrete ({family}), and a copula needs continuous "
                'sites. Sum it out with infer={"enumerate": "parallel"}, or hide it with '
                "poutine.block."
            )
        support = latent_support(visit.fn)
    except (NotImplementedError, AttributeError) as error:
        raise Refusal(
            f"latent site {name!r} ({family}) has a support with no bijection to the real line: "
            f"{error}. Rewrite it with poutine.reparam (ProjectedNormalReparam for a sphere), "
            "or register one with torch.distributions.biject_to."
        ) from None
    return support


def check_densities(visits: Mapping[str, Visit], given: bool) -> None:
    # Sites drawn from their priors may well make the data impossible.
    is_drawn = any(v.role in ("latent", "enumerated") and v.free is None for v in visits.values())
    for name, visit in visits.items():
        if visit.role == "observed":
            _check_shape(visit)
            _check_data(visit)
        found = tensor_of(density.total_log_prob(visit))
        if found.isnan() or (found.isinf() and not is_drawn):
            where = "at the values from init_loc_fn" if given else "at every point tried"
            raise ValueError(
                f"the log density of site {name!r} is {float(found)} {where}. Look for NaN or "
                "infinite values in the data that its parameters use, or pass an init_loc_fn "
                "with values where the model is finite."
            )


def check_ranges(visit: Visit) -> None:
    """A search cannot start outside a range. A constant there may be meant, as in Beta(0, 0)."""
    for own in ranges_of(visit):
        bounded = own.read(visit)
        if any(t.requires_grad for t in bounded.tensors) and not bounded.holds(visit):
            raise ValueError(
                f"{own.describe(visit)} is out of its range at every point tried. Constrain the "
                "latents that it comes from, or pass an init_loc_fn with values where it is valid."
            )


def _check_shape(visit: Visit) -> None:
    """A column of data against a row of means silently pairs every one with every other."""
    data = visit.value.shape[: visit.value.dim() - len(visit.fn.event_shape)]
    sizes = list(zip_longest(data[::-1], visit.fn.batch_shape[::-1], fillvalue=1))
    is_crossed = any(a > b == 1 for a, b in sizes) and any(b > a == 1 for a, b in sizes)
    if is_crossed and dist.util.is_validation_enabled():
        raise Refusal(
            f"the data at site {visit.name!r} have shape {tuple(visit.value.shape)} and its "
            f"distribution {tuple(visit.fn.batch_shape)}, so each observation would count many "
            "times. Make the shapes agree, or declare both dimensions with pyro.plate."
        )


@unvalidated()
def _has_unusable_data(visit: Visit) -> bool:
    """Even under a mask, NaN data make every gradient NaN. Some distributions do allow them."""
    if visit.value.isfinite().all():
        return False
    return not base_distribution(visit.fn).log_prob(visit.value).isfinite().all()


def _check_data(visit: Visit) -> None:
    if _has_unusable_data(visit):
        raise Refusal(
            f"the data observed at site {visit.name!r} contain NaN or infinite values. Drop "
            "those rows, or fill them with any valid number and mark them with poutine.mask "
            "or obs_mask."
        )
    try:
        constraint = true_constraint(base_distribution(visit.fn))
    except NotImplementedError:
        return
    is_masked = any(mask is not None for mask in density.masks(visit))
    is_checked = dist.util.is_validation_enabled() and vars(base_distribution(visit.fn)).get(
        "_validate_args", True
    )
    if is_masked or not is_checked or torch.distributions.constraints.is_dependent(constraint):
        return
    if visit.value.isfinite().all() and not constraint.check(visit.value).all():
        raise ValueError(
            f"the data observed at site {visit.name!r} lie outside the support of its "
            f"{type(visit.fn).__name__} distribution. Correct the data or the distribution."
        )
