"""Finding a model's structure, and fitting the conditional family to it."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..family.conditional import ConditionalFamily
from ..model.hyperparameters import field_blocks
from ..model.layout import Layout
from ..model.reading import Reading, search_points
from ..numerics.budget import Spent
from ..numerics.conditional import Survey, fit_conditional, survey
from ..numerics.modes import Mode
from ..numerics.structure import find_structure
from .build import build_family
from .options import Options

# Up to this many coordinates one copula is tried first: its dense search costs next to nothing.
SMALL_MODEL = 32
# A shorter field leaves one copula no funnel that it cannot follow.
_LEAST_FIELD = 5
# The hyperparameters' own copula is dense, and their nodes grow as the square of their number.
_MOST_GIVEN = 60
# Of a budget. A sparse field shows itself soon, and tables take about as long as the survey.
_STRUCTURE_SHARE, _SURVEY_SHARE = 0.25, 0.75


class Conditioned(NamedTuple):
    layout: Layout
    family: ConditionalFamily
    survey: Survey


class _Unsuited(Exception):
    """Why not, and the remedy."""


def conditioned(
    reading: Reading,
    options: Options,
    record: Callable[[float], None] = lambda elbo: None,
    guess: Tensor | None = None,
) -> Conditioned | None:
    """None where the family does not suit the model, or an error if the options insist on it.

    Hyperparameters that leave no usable field are a wrong guess, which costs only time. `guess`
    (p,) is where the search for their peak starts.
    """
    layout = None
    try:
        layout = _with_hyperparameters(reading, options)
        return _fitted(reading, layout, options, record, guess)
    except _Unsuited as reason:
        why, remedy = reason.args
    if options.copula == "conditional":
        raise ValueError(
            f"copula='conditional' does not suit this model: {why}. {remedy}, or use copula='auto'."
        )
    if options.hyperparameters is not None:
        message = f"hyperparameters cannot be used: {why}. {remedy}, or drop the option."
        if layout is None:
            raise ValueError(message)
        warnings.warn(f"{message} One copula is fitted instead.", stacklevel=2)
    return None


def is_hierarchy(reading: Reading, options: Options) -> bool:
    try:
        return bool(_with_hyperparameters(reading, options).hyperparameters)
    except _Unsuited:
        return False


def _with_hyperparameters(reading: Reading, options: Options) -> Layout:
    layout, given = reading.prototype.layout, options.hyperparameters
    for name, site in layout.sites.items():
        if site.is_local:
            raise _Unsuited(f"site {name!r} is subsampled", "Run the model on all its rows")
    if reading.obstacle:
        raise _Unsuited(*reading.obstacle)
    names = reading.hyperparameters if given is None else given
    names = tuple(name for name in layout.sites if name in names)
    size = len(layout.columns(names))
    if size > _MOST_GIVEN:
        why = f"the hyperparameters have {size} coordinates, and the most is {_MOST_GIVEN}"
        raise _Unsuited(why, "List fewer sites in hyperparameters")
    if layout.size - size < (1 if options.wants_conditional else _LEAST_FIELD):
        raise _Unsuited("no site is left for the field", "List fewer sites in hyperparameters")
    return replace(layout, hyperparameters=names)


def _fitted(
    reading: Reading,
    layout: Layout,
    options: Options,
    record: Callable[[float], None],
    guess: Tensor | None,
) -> Conditioned:
    like, view = reading.prototype.like, reading.view
    target = reading.target.in_float64(view.point)
    if target is None:
        raise _Unsuited("its curvature cannot be found in float32", "Use float64")
    points, scale = (t.double() for t in search_points(view, 1 if view.given else 2))
    hyper: Tensor = layout.columns(layout.hyperparameters or ()).to(like.device)
    if guess is not None and target(guess[None].double()).isfinite():
        points = torch.cat([guess[None].double(), points])
    points[:, hyper] = points[0, hyper]
    point = points[target(points).nan_to_num(-torch.inf).argmax()]  # a vague prior's draw is absurd
    with target.budget.share(_STRUCTURE_SHARE):
        structure = find_structure(target, point, scale, hyper, field_blocks(layout, like.device))
    with target.budget.share(_SURVEY_SHARE):
        found = structure and survey(target, structure, point, scale)
    if not found:
        why = f"given {list(layout.hyperparameters or ())}, the field is too dense or has no peak"
        raise _Unsuited(why, "Name other sites in hyperparameters")
    return _from_survey(layout, options, like, found, record)


def refitted(
    reading: Reading, options: Options, first: Conditioned, point: Tensor
) -> Conditioned | None:
    """With the same structure, about another mode."""
    curvature = first.survey.laplace.curvature
    found = survey(
        curvature.target, curvature.structure, point.double(), reading.region.scale.double()
    )
    return found and _from_survey(first.layout, options, first.family.like, found, lambda _: None)


def _from_survey(
    layout: Layout, options: Options, like: Tensor, found: Survey, record: Callable[[float], None]
) -> Conditioned:
    family = cast(ConditionalFamily, build_family(layout, options, like))
    try:
        nodes = fit_conditional(family.to(torch.float64), found, record)
    except Spent:  # the first tables serve, though they could be refined
        if not len(family.frame.order):
            raise
        nodes = found.axes.nodes
    return Conditioned(
        layout, family.to(like), found._replace(axes=found.axes._replace(nodes=nodes))
    )


def conditioned_at(
    reading: Reading, options: Options, first: Conditioned, mode: Mode
) -> Conditioned | None:
    """The first fit itself, if that is about this mode."""
    node, structure = first.survey.peak.node, first.survey.laplace.curvature.structure
    is_own = torch.equal(structure.joined(node.hyper, node.mode)[0], mode.gaussian.loc)
    return first if is_own else refitted(reading, options, first, mode.gaussian.loc)
