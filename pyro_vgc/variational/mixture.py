"""Mixtures of copulas: a component for each mode, or several that share one."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace

import torch

from ..density.budget import GiveWay
from ..family.gaussians import Moments, lower_root
from ..family.mixture import MixtureFamily
from ..family.modules import Family
from ..model.layout import Layout
from ..model.reading import Reading
from ..modes.finding import Modes
from ..modes.search import Orbit
from ..optimize.elbo import maximise_elbo
from ..optimize.quantiles import moments_of
from ..randomness import even_sample, matched_normal
from .build import build_family
from .conditional import ConditionalFit, fit_conditional_copula, refitted, why_partial
from .options import Options

# Each conditional component is fitted afresh, so there can be no more than this.
_MOST_CONDITIONAL = 24
# Components for one mode, their distances from its centre and their width, in standard deviations.
_OFFSETS, _WIDTH = (-1.2, -0.4, 0.4, 1.2), 0.7
# Draws for each of those, evaluations for each round, and the gain that ends the rounds.
_DRAWS, _EVALUATIONS, _ROUNDS, _ENOUGH = 256, 40, 2, 2e-4
# So few draws would be overfitted in more dimensions than this.
_MOST_SPLIT = 32
# In standard deviations: a site that moves so far between modes is what they differ in.
_MOVED = 2.0
# Draws that carry a component's shape to a relabelling of it.
_SHAPE_DRAWS = 2048


def check_mixable(reading: Reading) -> None:
    if found := why_partial(reading):
        raise ValueError(
            f"copula='mixture' does not suit this model: {found[0]}. {found[1]}, or use "
            "copula='auto'."
        )


def has_few_modes(found: Modes, first: ConditionalFit | None) -> bool:
    """Whether each can have a component of its own."""
    is_affordable = first is None or found.count <= _MOST_CONDITIONAL
    return found.is_complete and is_affordable and found.partition.is_valid


def given_the_modes(
    reading: Reading, options: Options, first: ConditionalFit, found: Modes
) -> ConditionalFit | None:
    """Also given the scalars in which the modes differ, if that leaves a Gaussian field."""
    layout, given = first.layout, first.layout.hyperparameters or ()
    if len(found.orbits) < 2 or first.marginal.laplace.is_gaussian or options.wants_conditional:
        return None
    gaps = (found.places - found.places[0]).abs().amax(0) / found.orbits[0].mode.gaussian.scale
    scalars = (n for n, site in layout.sites.items() if site.size == 1 and n not in given)
    if not (more := [name for name in scalars if gaps[layout.spans[name]] > _MOVED]):
        return None
    with warnings.catch_warnings(action="ignore"), suppress(ValueError, GiveWay):
        wider = fit_conditional_copula(reading, replace(options, hyperparameters=[*given, *more]))
        return wider if wider.marginal.laplace.is_gaussian else None
    return None


def with_relabellings(
    found: Modes, orbit: Orbit, family: Family, options: Options, first: ConditionalFit | None
) -> list[Family]:
    """A component for each of an orbit's modes, given that of its own."""
    reading, families = found.reading, [family]
    if first is not None:
        ends = (refitted(reading, options, first, place) for place in orbit.places[1:])
        return families + [end.family for end in ends if end]
    if len(orbit.codes) > 1:
        points = even_sample(family.forward(), _SHAPE_DRAWS, family.like)[0]
        for image in list(found.images(orbit, points))[1:]:
            families.append(build_family(reading.prototype.layout, options, family.like))
            families[-1].start(moments_of(image))
    return families


def mixed(
    layout: Layout, orbits: Sequence[Sequence[Family]], log_masses: Sequence[float]
) -> tuple[Layout, MixtureFamily]:
    """`log_masses` has that of one mode of each orbit."""
    family = MixtureFamily([each for orbit in orbits for each in orbit])
    masses = [mass for mass, orbit in zip(log_masses, orbits, strict=True) for _ in orbit]
    family.share_out(torch.tensor(masses, dtype=torch.float64, device="cpu"))
    return replace(layout, components=len(masses)), family


def split(
    reading: Reading, options: Options, family: Family, record: Callable[[float], None]
) -> tuple[Layout, MixtureFamily]:
    """For one mode: overlapping components along its longest axis, refined together."""
    layout, like = reading.prototype.layout, family.like
    if layout.size > _MOST_SPLIT:
        return mixed(layout, [[family]], [0.0])
    whole = moments_of(even_sample(family.forward(), _SHAPE_DRAWS, like)[0])
    axis = torch.linalg.svd(whole.root / whole.scale[:, None])[2][0]
    root = whole.root @ (torch.eye(layout.size).to(like) - (1 - _WIDTH) * axis.outer(axis))
    families = [build_family(layout, options, like) for _ in _OFFSETS]
    for each, offset in zip(families, _OFFSETS, strict=True):
        each.start(Moments(whole.loc + offset * whole.root @ axis, lower_root(root)))
    layout, mixture = mixed(layout, [families], [0.0])
    for _ in range(_ROUNDS):
        noise = matched_normal(_DRAWS, families[0].forward().noise_size, like)
        if maximise_elbo(
            reading.target,
            mixture,
            noise,
            tolerance=_ENOUGH,
            max_evaluations=_EVALUATIONS,
            on_evaluation=record,
        ):
            break
    return layout, mixture
