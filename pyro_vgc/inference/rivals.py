"""Looking for modes that a conditional fit has missed."""

import torch

from ..family.distribution import GaussianCopulaDistribution
from ..model.reading import Reading, search_points
from ..numerics.conditional import Survey
from ..numerics.laplace import LOOSE
from ..sampling.checks import MODES_REMEDY, Problem

# A rival matters if it is within this many nats of the peak: about a thousandth of the mass.
_LOWEST = 7.0
# It is missed if the fit gives its hyperparameters this many nats less than they have, or if a
# coordinate of its field lies this many standard deviations out.
_MISSED_NATS, _MISSED_SCORE = 8.0, 6.0
_FIELD_STARTS = 6


def rival_modes(
    reading: Reading, survey: Survey, fit: GaussianCopulaDistribution
) -> Problem | None:
    """Mirror the hyperparameters, and start a field that may have several modes from elsewhere."""
    laplace, node = survey.laplace, survey.peak.node
    structure, layout = laplace.curvature.structure, reading.view.layout
    signed = [site.name for site in layout.sites.values() if site.kind == "real"]
    masks = [torch.isin(structure.hyper.cpu(), layout.columns(s)) for s in [signed, *zip(signed)]]
    flips = torch.stack(masks).unique(dim=0) if len(structure.hyper) else torch.stack(masks[:1])
    hyper = torch.where(flips[flips.any(1)].to(node.hyper.device), -node.hyper, node.hyper)
    fields = node.mode.expand(len(hyper), -1)
    if not laplace.is_concave and not laplace.is_gaussian:
        points = search_points(reading.view, _FIELD_STARTS)[0].to(hyper)
        is_signed = torch.isin(structure.field, layout.columns(signed).to(structure.field))
        mirrored = torch.where(is_signed, -node.mode, node.mode)
        fields = torch.cat([fields, mirrored, structure.field_of(points)])
        hyper = torch.cat([hyper, node.hyper.expand(len(fields) - len(hyper), -1)])
    if not len(hyper):
        return None
    found = laplace.at(hyper, fields, node, LOOSE)
    found = node.join(found.take(found.log_marginal > node.log_marginal - _LOWEST))
    head, scores, _ = fit.separate(structure.joined(found.hyper, found.mode).to(fit.like))
    excess = found.log_marginal - fit.head.log_prob(head)
    offsets = torch.cat([(head - head[0]) / fit.head.spread(), scores - scores[0]], 1).abs()
    is_missed = (excess > excess[0] + _MISSED_NATS) | (
        (scores - scores[0]).abs() > _MISSED_SCORE
    ).any(1)
    if not is_missed.any():
        return None
    what = "the posterior has separate modes, and the fit misses at least one"
    return Problem(what, offsets[is_missed].amax(0), MODES_REMEDY)
