"""Finding a model's structure, and fitting the conditional family to it."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..density.budget import GiveWay, Spent
from ..family.conditional import ConditionalFamily
from ..laplace.marginal import LaplaceMarginal, fit_conditional, laplace_marginal
from ..laplace.settings import SUITS
from ..laplace.structure import find_structure
from ..model.hyperparameters import field_blocks
from ..model.layout import Layout
from ..model.reading import Reading, search_points
from ..optimize.newton import Mode
from .build import build_family
from .options import Options

# Of a budget. A sparse field shows itself soon, and tables take about as long as the marginal.
_STRUCTURE_SHARE, _MARGINAL_SHARE = 0.25, 0.75


class ConditionalFit(NamedTuple):
    layout: Layout
    family: ConditionalFamily
    marginal: LaplaceMarginal


def fit_conditional_copula(
    reading: Reading,
    options: Options,
    record: Callable[[float], None] = lambda elbo: None,
    guess: Tensor | None = None,
) -> ConditionalFit:
    """It gives way where the family does not suit the model, unless the options insist on it.

    Hyperparameters that leave no usable field are a wrong guess, which costs only time. `guess`
    (p,) is where the search for their peak starts.
    """
    layout = None
    try:
        layout = _with_hyperparameters(reading, options)
        return _fitted(reading, layout, options, record, guess)
    except Spent:
        raise
    except GiveWay as reason:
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
    raise GiveWay(why)


def is_hierarchy(reading: Reading, options: Options, least_field: int = SUITS.least_field) -> bool:
    try:
        return bool(_with_hyperparameters(reading, options, least_field).hyperparameters)
    except GiveWay:
        return False


def why_partial(reading: Reading) -> tuple[str, str] | None:
    """Why the model is not one density over all its rows, and the remedy."""
    for name, site in reading.prototype.layout.sites.items():
        if site.is_local:
            return f"site {name!r} is subsampled", "Run the model on all its rows"
    return reading.obstacle


def _with_hyperparameters(
    reading: Reading, options: Options, least_field: int = SUITS.least_field
) -> Layout:
    layout, given = reading.prototype.layout, options.hyperparameters
    if reason := why_partial(reading):
        raise GiveWay(*reason)
    names = reading.hyperparameters if given is None else given
    names = tuple(name for name in layout.sites if name in names)
    size, least_field = (
        len(layout.columns(names)),
        least_field if reading.is_quick else SUITS.usual_field,
    )
    if size > SUITS.most_hyper:
        why = f"the hyperparameters have {size} coordinates, and the most is {SUITS.most_hyper}"
        raise GiveWay(why, "List fewer sites in hyperparameters")
    if layout.size - size < (1 if options.wants_conditional else least_field):
        raise GiveWay("no site is left for the field", "List fewer sites in hyperparameters")
    return replace(layout, hyperparameters=names)


def _fitted(
    reading: Reading,
    layout: Layout,
    options: Options,
    record: Callable[[float], None],
    guess: Tensor | None,
) -> ConditionalFit:
    like, view = reading.prototype.like, reading.view
    target = reading.target.in_float64(view.point)
    if target is None:
        raise GiveWay("its curvature cannot be found in float32", "Use float64")
    points, scale = (t.double() for t in search_points(view, 1 if view.given else 2))
    hyper: Tensor = layout.columns(layout.hyperparameters or ()).to(like.device)
    if guess is not None and target(guess[None].double()).isfinite():
        points = torch.cat([guess[None].double(), points])
    points[:, hyper] = points[0, hyper]
    point = points[target(points).nan_to_num(-torch.inf).argmax()]  # a vague prior's draw is absurd
    with target.budget.share(_STRUCTURE_SHARE):
        structure = find_structure(target, point, scale, hyper, field_blocks(layout, like.device))
    with target.budget.share(_MARGINAL_SHARE):
        found = structure and laplace_marginal(target, structure, point, scale)
    if not found:
        why = f"given {list(layout.hyperparameters or ())}, the field is too dense or has no peak"
        raise GiveWay(why, "Name other sites in hyperparameters")
    return _from_marginal(layout, options, like, found, record)


def refitted(
    reading: Reading, options: Options, first: ConditionalFit, point: Tensor
) -> ConditionalFit | None:
    """With the same structure, about another mode."""
    curvature = first.marginal.laplace.curvature
    found = laplace_marginal(
        curvature.target, curvature.structure, point.double(), reading.region.scale.double()
    )
    return found and _from_marginal(first.layout, options, first.family.like, found, lambda _: None)


def _from_marginal(
    layout: Layout,
    options: Options,
    like: Tensor,
    found: LaplaceMarginal,
    record: Callable[[float], None],
) -> ConditionalFit:
    family = cast(ConditionalFamily, build_family(layout, options, like))
    try:
        nodes = fit_conditional(family.to(torch.float64), found, record)
    except Spent:  # the first tables serve, though they could be refined
        if not len(family.frame.order):
            raise
        nodes = found.axes.nodes
    return ConditionalFit(
        layout, family.to(like), found._replace(axes=found.axes._replace(nodes=nodes))
    )


def conditional_fit_at(
    reading: Reading, options: Options, first: ConditionalFit, mode: Mode
) -> ConditionalFit | None:
    """The first fit itself, if that is about this mode."""
    node, structure = first.marginal.peak.node, first.marginal.laplace.curvature.structure
    is_own = torch.equal(structure.joined(node.hyper, node.mode)[0], mode.gaussian.loc)
    return first if is_own else refitted(reading, options, first, mode.gaussian.loc)
