"""A minibatched guide as `check` looks at it: its draws, and its white coordinates."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...family.bijection import as_bijection
from ...family.distribution import GaussianCopulaDistribution
from ...family.gaussians import Moments
from ...guide.approximation import Approximation
from ...memory import MAX_KEPT_ELEMENTS
from ...model.readout import Readout
from ...model.subsampling import Batch, Subsampling
from ...optimize.quantiles import moments_of
from ...sampling.draws import Draws
from ...variational.build import build_family
from ...variational.options import Options
from ..foreign_draws import foreign_draws
from .rows import BatchPlan

# Draws that give a guide's moments, where it does not state them, and the fewest that will do.
_MOMENT_DRAWS, _FEWEST_DRAWS = 16_000, 64


class GuideView(NamedTuple):
    """`approximation` is the guide, or stands for it with the moments of its `draws`."""

    approximation: Approximation
    draws: Draws | None = None


def view_of(guide: Any, own: Approximation | None, plan: BatchPlan) -> GuideView:
    subsampling, program = plan.subsampling, plan.first.program
    layout, like, call = subsampling.layout, subsampling.point[:0], (program.args, program.kwargs)
    if own:
        return GuideView(replace(own, call=call))
    unconstrain = partial(_unconstrained, Readout(program, layout, subsampling.point))
    program = replace(program, indices=_with_every_latent(subsampling, plan.first))
    found = foreign_draws(guide, program, layout, _moment_draws(layout.size), like, unconstrain)
    family = build_family(layout, options := Options(margins="gaussian"), like)
    family.start(moments_of(found.draws.points))
    return GuideView(Approximation(program.model, options, layout, family, call), found.draws)


def _moment_draws(size: int) -> int:
    return max(_FEWEST_DRAWS, min(_MOMENT_DRAWS, MAX_KEPT_ELEMENTS // size))


def _with_every_latent(subsampling: Subsampling, batch: Batch) -> dict[str, Tensor]:
    plates = {name for site in subsampling.layout.sites.values() for name, _ in site.plates}
    whole = {n: torch.arange(r.size).to(r.indices) for n, r in batch.plates.items() if n in plates}
    return {**batch.program.indices, **whole}


def _unconstrained(readout: Readout, values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
    """With no Jacobian. Fixed supports spare a run of the model on all rows."""
    pieces = []
    for name, site in readout.layout.sites.items():
        if (support := readout.fixed_support(site)) is None:
            return readout.unconstrain(values)
        pieces.append(support.unconstrain(values[name]).reshape(len(values[name]), -1))
    points = torch.cat(pieces, 1)
    return points, torch.full_like(points[:, 0], torch.nan)


class PairedDraws(NamedTuple):
    """Draws (n, p) of a guide in pairs, with their log q if that is known.

    `whiten` takes the target's gradients there to natural gradients and normal scores. `blur` is
    the variance that estimated moments add to those.
    """

    points: Tensor
    log_q: Tensor | None
    whiten: Callable[[Tensor], tuple[Tensor, Tensor]]
    blur: float = 0.0


def paired_draws(view: GuideView, pairs: int) -> PairedDraws:
    own = view.approximation
    distribution = own.family.forward()
    if view.draws is not None:
        return _by_moments(view.draws.points, pairs)
    if own.layout.components:  # a mixture has no white coordinates
        return _by_moments(distribution.sample((_moment_draws(own.layout.size),)), pairs)
    distribution = as_bijection(distribution)
    half = distribution.noise(pairs)
    noise = torch.stack([half, -half], 1).flatten(0, 1)
    points, log_q = distribution.transport(noise)
    return PairedDraws(points, log_q, partial(_through_transport, distribution, noise))


def _through_transport(
    distribution: GaussianCopulaDistribution, noise: Tensor, gradients: Tensor
) -> tuple[Tensor, Tensor]:
    hyper, found = distribution.hyper, []
    count = max(2, 2**19 // distribution.size)  # draws whose graph is held at one time
    for piece, gradient in zip(noise.split(count), gradients.split(count), strict=True):
        with torch.enable_grad():
            points, log_q = distribution.transport(piece := piece.clone().requires_grad_())
            found += torch.autograd.grad((points * gradient).sum() - log_q.sum(), piece)

    def correlated(white: Tensor) -> Tensor:
        own, field_noise = white.tensor_split([hyper.size], 1)
        return distribution.in_order(torch.cat([hyper.copula.draw(own).value, field_noise], 1).T).T

    return correlated(torch.cat(found)), correlated(noise)


def _by_moments(draws: Tensor, pairs: int) -> PairedDraws:
    """The score of a Gaussian with the guide's moments has the same two means as the guide's."""
    moments: Moments = moments_of(draws)
    points = draws[: 2 * min(pairs, len(draws) // 2)]

    def whiten(gradients: Tensor) -> tuple[Tensor, Tensor]:
        offsets, root = points - moments.loc, moments.root
        natural = moments.colour(gradients @ root if moments.is_dense else gradients * root)
        return (natural + offsets) / moments.scale, offsets / moments.scale

    return PairedDraws(points, None, whiten, 1 / len(draws))
