"""INLA's Laplace marginal of the hyperparameters, and the conditional family fitted from it."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import Target
from ..family.conditional import ConditionalFamily
from ..family.distribution import GaussianCopulaDistribution
from ..optimize.elbo import ascend_elbo, average, maximise_elbo
from ..optimize.quantiles import SCORES
from ..randomness import matched_normal, stratified_pairs
from .averaged import Averaged
from .coverage import Coverage
from .curvature import Curvature
from .design import Axes, Peak, find_peak, scan, scattered
from .nodes import LOOSE, Laplace, Nodes
from .settings import SUITS
from .structure import Structure

# Numbers that one evaluation of the ELBO may touch, and the draws that it takes.
_ELBO_ELEMENTS, _FEWEST_DRAWS, _MOST_DRAWS = 2**22, 32, 256
# Below this divergence, in nats, refining costs more than the weights would waste.
_GOOD_ENOUGH = 0.04
# The nodes cover this many standard deviations of movement. Beyond it they are laid again.
_COVERED, _ROUNDS = 1.5, 3
# Curvatures for a field that is not Gaussian, and the numbers that factorising costs for a link.
_NEWTON_ROUNDS, _FACTOR_COST = 4, 10
# No Laplace marginal of a field that is not Gaussian takes fewer.
_LEAST_CURVATURES = 40


class LaplaceMarginal(NamedTuple):
    laplace: Laplace
    peak: Peak
    axes: Axes

    @property
    def node_cost(self) -> int:
        """About how many numbers it takes to find the field's Gaussian once."""
        curvature = self.laplace.curvature
        rounds = 1 if self.laplace.is_gaussian else _NEWTON_ROUNDS
        gradients = (curvature.groups + 1) * curvature.target.elements
        return rounds * (gradients + _FACTOR_COST * curvature.links.count)

    def log_density(self, hyper: Tensor, part: Target) -> Tensor:
        """Of the hyperparameters (n, d) by Laplace's method, less that at the peak."""
        nodes = self.peak.solve(self.laplace, hyper.double(), LOOSE)
        points = self.laplace.curvature.structure.joined(nodes.hyper, nodes.mode)
        return nodes.log_marginal - self.peak.node.log_marginal + part.log_weight(points)


def laplace_marginal(
    target: Target, structure: Structure, point: Tensor, scale: Tensor
) -> LaplaceMarginal | None:
    """Where the hyperparameters lie, from a start (p,) and a plausible range (p,).

    None if the factor costs too much, or the field has no Gaussian to be found.
    """
    most = SUITS.free_links + SUITS.links_per_element * target.elements
    if structure.pattern.nnz / 2 > most + len(structure.field):  # a factor has at least these
        return None
    if (curvature := Curvature(target, structure)).links.count > most:
        return None
    each = target.work(curvature.groups + 1) + curvature.factor_work
    target.budget.require(_LEAST_CURVATURES * each)
    found = _explored(curvature, point, scale)
    if found is None or found.laplace.is_costly:
        return found
    node, widths = found.peak.node, found.axes.nodes.width
    reordered = curvature.with_necks_last((node.width[0] / widths.amin(0)).log())
    point = curvature.structure.joined(node.hyper, node.mode)[0]
    return (reordered and _explored(Curvature(target, reordered), point, scale)) or found


def _explored(curvature: Curvature, point: Tensor, scale: Tensor) -> LaplaceMarginal | None:
    structure = curvature.structure
    hyper, start = point[None, structure.hyper], structure.field_of(point[None])
    for kind in (Laplace, Averaged):
        laplace = kind(curvature, scale[structure.field])
        node = laplace.first(hyper, start)
        # Averaged nodes are the last hope, and the start may be far from where they must serve.
        if not (node.log_marginal.isfinite() if laplace.is_costly else _serves(laplace, node)):
            continue
        peak = find_peak(laplace, node, scale[structure.hyper])
        if _serves(laplace, peak.node):
            axes = scan(laplace, peak)
            if _serves(laplace, axes.nodes.take(axes.nodes.log_marginal.argsort()[-4:])):
                return LaplaceMarginal(laplace, peak, axes)
    return None


def _serves(laplace: Laplace, nodes: Nodes) -> bool:
    if not nodes.log_marginal.isfinite().all():
        return False
    limit = SUITS.max_averaged_misfit if laplace.is_costly else SUITS.max_misfit
    return laplace.is_concave or bool(laplace.misfit(nodes).max() < limit)


def fit_conditional(
    family: ConditionalFamily, found: LaplaceMarginal, record: Callable[[float], None]
) -> Nodes:
    """Interpolate the field's Gaussians between nodes, then refine all by the ELBO."""
    laplace, peak, axes = found
    target, size = laplace.curvature.target, len(peak.gaussian.loc)
    misfit = 0.0 if laplace.is_gaussian else float(laplace.misfit(peak.node)) * len(laplace.widest)
    cover = Coverage(family.frame, laplace, peak, misfit)
    spread = (axes.offsets[:, SCORES.index(2)] - axes.offsets[:, SCORES.index(-2)]) / 4
    if size:
        quantiles = peak.node.hyper + axes.offsets.T
        family.parts[0].start_at(peak.gaussian, quantiles.new_tensor(SCORES), quantiles)
    nodes = cover.extend(cover.placed(axes.nodes), spread, partial(scattered, peak, axes))
    for left in reversed(range(_ROUNDS)):
        _refine(target, family, not cover.is_skewed, record)
        fitted = family.forward().hyper
        moved = peak.gaussian.whiten((fitted.median() - nodes.hyper[0])[None])
        if not size or not left or moved.abs().max() < _COVERED:
            break
        if not len((centre := cover.solved(fitted.median()[None])).hyper):
            break
        cover = cover._replace(peak=peak._replace(node=centre))
        nodes = cover.extend(centre.join(nodes), fitted.spread(), partial(_widely, fitted))
    return nodes


def _widely(hyper: GaussianCopulaDistribution, count: int, widening: float) -> Tensor:
    return hyper.transport(widening * hyper.noise(count))[0]


def _refine(
    target: Target, family: ConditionalFamily, is_gaussian: bool, record: Callable[[float], None]
) -> None:
    frame, like, size = family.frame, family.frame.origin, family.forward().hyper.size
    work = target.elements + 2 * frame.links.count
    count = max(_FEWEST_DRAWS, 8 * size, min(_MOST_DRAWS, _ELBO_ELEMENTS // work)) // 4 * 4
    draw = partial(_noise, count, size, len(frame.origin), is_gaussian, like)
    points, log_q = family.forward().transport(noise := draw())
    record(average(log_weights := target(points) - log_q))
    if log_weights.var() / 2 < _GOOD_ENOUGH or (is_gaussian and not size):
        return
    if is_gaussian:
        hyper = list(family.parts[0].parameters())
        maximise_elbo(
            target,
            family,
            noise,
            tolerance=0.01,
            max_evaluations=15,
            learnt=hyper,
            on_evaluation=record,
        )
        return
    # The shapes of the hyperparameters' margins have no Fisher information; the scan gave them.
    learnt: list[Tensor] = [*family.parts[-1].parameters(), *family.parts[0].gaussian.parameters()]
    ascend_elbo(target, family, list(dict.fromkeys(learnt)), draw, record)


def _noise(count: int, size: int, field: int, is_gaussian: bool, like: Tensor) -> Tensor:
    """Antithetic fields share their hyperparameters, unless only those are to be learnt."""
    if not size:
        hyper = like.new_zeros(count, 0)
    elif is_gaussian:
        hyper = matched_normal(count, size, like)
    else:
        hyper = matched_normal(count // 2, size, like).repeat(2, 1)
    return torch.cat([hyper, stratified_pairs(count, field, like)], 1)
