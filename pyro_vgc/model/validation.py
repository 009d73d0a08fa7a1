"""What can be wrong with a model or its data, said with the site's name and a remedy."""

import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd
import pyro.distributions as dist
import torch
from torch import Tensor

from ..family.arrays import tensor_of
from . import density
from .batching import MODEL_FAILURES
from .constraints import latent_support, true_constraint
from .isolation import unvalidated
from .leniency import is_exempt
from .program import Program, Visit, base_distribution, signature_of
from .ranges import ranges_of
from .shortcuts import PLAIN
from .supports import Support

_NAMED_ROWS = 5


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
        plain = replace(visit, dropped=visit.dropped | PLAIN)
        try:
            found = tensor_of(density.total_log_prob(plain))
        except ValueError as error:
            raise ValueError(f"at site {name!r}: {error}") from error
        if found.isnan() or (found.isinf() and not is_drawn):
            where = "at the values from init_loc_fn" if given else "at every point tried"
            raise ValueError(
                f"the log density of site {name!r} is {float(found)} {where}"
                f"{_in_rows(~density.log_prob(plain).isfinite())}. Look for NaN, infinite or "
                "extreme values in its data and in those that its parameters use, or pass an "
                "init_loc_fn with values where the model is finite."
            )


def check_new_data(visits: Mapping[str, Visit]) -> None:
    """Held-out data may be impossible, but not misshapen or missing."""
    try:
        for visit in (visit for visit in visits.values() if visit.role == "observed"):
            _check_shape(visit)
            _check_numbers(visit)
    except Refusal as refusal:
        raise ValueError(str(refusal)) from None


def first_fault(visits: Mapping[str, Visit]) -> tuple[str, str] | None:
    """The first site whose density is NaN or +inf, and that in words."""
    for name, visit in visits.items():
        terms = density.log_prob(visit)
        for word, is_bad in (("infinite", terms == torch.inf), ("NaN", terms.isnan())):
            if is_bad.any():
                return name, f"the density of site {name!r} is {word}{_in_rows(is_bad)}"
    return None


def _in_rows(is_bad: Tensor, values: Tensor | None = None) -> str:
    """Nothing for a scalar."""
    if not is_bad.dim() or not (count := int(is_bad.sum())):
        return ""
    places = [tuple(place) for place in is_bad.nonzero()[:_NAMED_ROWS].tolist()]
    names = [str(place[0] if len(place) == 1 else list(place)) for place in places]
    if values is not None and values.shape == is_bad.shape:
        names = [f"{name} ({float(values[at]):g})" for name, at in zip(names, places, strict=True)]
    more = f" and {count - len(names):,} more" if count > len(names) else ""
    return f", in row{'s' * (count > 1)} {', '.join(names)}{more}"


def _is_validated(fn: Any) -> bool:
    return dist.util.is_validation_enabled() and not is_exempt(fn)


def check_ranges(visit: Visit) -> None:
    """A search cannot start outside a range. A constant there is refused if Pyro refuses it."""
    for own in ranges_of(visit):
        if (bounded := own.read(visit)).holds(visit):
            continue
        if any(tensor.requires_grad for tensor in bounded.tensors):
            raise ValueError(
                f"{own.describe(visit)} is out of its range at every point tried. Constrain the "
                "latents that it comes from, or pass an init_loc_fn with values where it is valid."
            )
        if _is_validated(bounded.fn) and own.name != "temperature":
            rows = _in_rows(~bounded.inside(visit), bounded.value)
            raise ValueError(
                f"{own.describe(visit)} is out of its range, {bounded.constraint}{rows}. Correct "
                "the data that it comes from, or drop those rows."
            )


def _sizes(visit: Visit) -> list[tuple[int, int]]:
    """Of the data and of the distribution, along each batch dimension from the right."""
    data = visit.value.shape[: visit.value.dim() - len(visit.fn.event_shape)]
    return list(zip_longest(data[::-1], visit.fn.batch_shape[::-1], fillvalue=1))


def repeats(visit: Visit) -> list[int]:
    """The sizes of the dimensions along which data are broadcast, and that no plate declares."""
    plates = {-1 - frame.dim for frame in visit.frames}
    return [b for dim, (a, b) in enumerate(_sizes(visit)) if b > a == 1 and dim not in plates]


def _check_shape(visit: Visit) -> None:
    """A column against a row silently pairs every one with every other."""
    sizes = _sizes(visit)
    is_crossed = any(a > b == 1 for a, b in sizes) and any(b > a == 1 for a, b in sizes)
    is_square = any(count in visit.value.shape for count in repeats(visit))
    if (is_crossed or is_square) and dist.util.is_validation_enabled():
        raise Refusal(
            f"the data at site {visit.name!r} have shape {tuple(visit.value.shape)} and its "
            f"distribution {tuple(visit.fn.shape())}, so each observation would count many "
            "times. Make the shapes agree, as by squeeze(-1) on a column, or declare both "
            "dimensions with pyro.plate."
        )


@unvalidated()
def _has_unusable_data(visit: Visit) -> bool:
    """Even under a mask, NaN data make every gradient NaN. Some distributions do allow them."""
    if visit.value.isfinite().all():
        return False
    return not base_distribution(visit.fn).log_prob(visit.value).isfinite().all()


def _check_numbers(visit: Visit) -> None:
    if _has_unusable_data(visit):
        raise Refusal(
            f"the data observed at site {visit.name!r} contain NaN or infinite values"
            f"{_in_rows(~visit.value.isfinite())}. Drop those rows, or fill them with any valid "
            "number, as by nan_to_num(), which they need even under poutine.mask or obs_mask."
        )


def _check_data(visit: Visit) -> None:
    _check_numbers(visit)
    base = base_distribution(visit.fn)
    try:
        constraint = true_constraint(base)
    except NotImplementedError:
        return
    if not _is_validated(base) or torch.distributions.constraints.is_dependent(constraint):
        return
    is_bad = ~constraint.check(visit.value) & density.unmasked(visit)
    if visit.value.isfinite().all() and is_bad.any():
        raise ValueError(
            f"the data observed at site {visit.name!r} lie outside the support of its "
            f"{type(base).__name__} distribution{_in_rows(is_bad, visit.value)}. Correct the data "
            "or the distribution, or mask those rows."
        )


@contextmanager
def naming_arguments(program: Program) -> Iterator[None]:
    """An error then names what in the model's call may have caused it."""
    try:
        yield
    except (*MODEL_FAILURES, TypeError, AttributeError) as error:
        if "size cannot be zero" in str(error):
            frames = [frame.f_locals for frame, _ in traceback.walk_tb(error.__traceback__)]
            name = next((own["name"] for own in reversed(frames) if "name" in own), None)
            raise ValueError(
                f"plate {name!r} has size 0, which Pyro does not allow. Look for data that were "
                "filtered to nothing, or skip the plate when it has no rows."
            ) from error
        if "leaf Variable" in str(error):
            raise ValueError(
                "the model changes a latent value in place, as `mean = a; mean += b` does, which "
                "autograd refuses. Write `mean = a + b`."
            ) from error
        is_about_types = not isinstance(error, ValueError) or "Tensor" in str(error)
        if is_about_types and (arrays := _arrays_among(program)):
            raise TypeError(
                f"the model failed ({type(error).__name__}: {error}), and {' and '.join(arrays)}. "
                "If the model takes tensors there, pass torch.tensor(np.asarray(value), "
                "dtype=torch.get_default_dtype()), or dtype=torch.long for indices."
            ) from error
        raise


def _arrays_among(program: Program) -> list[str]:
    given: dict[Any, Any] = {**dict(enumerate(program.args, 1)), **program.kwargs}
    with suppress(TypeError, ValueError):
        given = dict(signature_of(program.model).bind(*program.args, **program.kwargs).arguments)
    for name, value in list(given.items()):
        items = (
            value.items()
            if isinstance(value, dict)
            else enumerate(value)
            if type(value) is tuple
            else ()
        )
        given |= {f"{name}[{key}]": item for key, item in items}
    kinds = {np.ndarray: "a NumPy array", pd.Series: "a pandas Series", pd.DataFrame: "a DataFrame"}
    return [
        f"its argument {name!r} is {word}"
        for name, value in given.items()
        for kind, word in kinds.items()
        if isinstance(value, kind)
    ]
