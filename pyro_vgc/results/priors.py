"""Draws from the prior, and replicates of the data under it."""

from collections.abc import Mapping

import torch

from ..arguments import warn_caller
from ..model import pointwise
from ..model.batching import MODEL_FAILURES
from ..model.keeping import has_flat_prior
from ..model.prediction import Predictor
from ..model.program import Visit, base_distribution
from ..model.readout import Readout, replicate
from .groups import Groups, Plan, by_group, in_order


def drawn(readout: Readout, plan: Plan, count: int, chunk: int) -> Groups:
    """Nothing, with a warning that says why, if the prior cannot be drawn from."""
    visits = plan.visits
    if why := _obstacle(visits, plan):
        warn_caller(f"the groups prior and prior_predictive are left out, as {why}.")
        return {}
    latents = [n for n, v in readout.visits.items() if v.role in ("latent", "enumerated")]
    shown = [n for n in plan.shapes if visits[n].role not in ("observed", "factor")]
    data = [name for name in plan.observed if _can_be_drawn(visits[name])]

    def groups(run: Mapping[str, Visit]) -> Groups:
        replicates = {name: replicate(run[name]) for name in data}
        return {"prior": {n: in_order(run[n]) for n in shown}, "prior_predictive": replicates}

    try:
        predictor = Predictor(readout, plan.program, latents, None, scored=plan.scored)
        read, points = by_group(predictor, groups, strict=False), readout.example.expand(count, -1)
        pieces = [read(each) for each in points.split(chunk)]
    except MODEL_FAILURES as error:
        why = f"the model failed at a draw from the prior ({error}). Narrow the prior"
        warn_caller(f"the groups prior and prior_predictive are left out, as {why}.")
        return {}
    found = {
        g: {n: torch.cat([p[g][n] for p in pieces]) for n in own} for g, own in pieces[0].items()
    }
    if lost := [n for own in found.values() for n, v in own.items() if not v.isfinite().all()]:
        warn_caller(
            f"some prior draws of {lost} are NaN or infinite, as the model overflows or fails "
            "there. Narrow the prior."
        )
    return found


def _obstacle(visits: Mapping[str, Visit], plan: Plan) -> str | None:
    for name, visit in visits.items():
        if visit.role == "latent" and has_flat_prior(visit):
            return f"site {name!r} has a flat prior. Give it a proper one"
        if visit.role == "latent" and not _can_be_drawn(visit):
            family = type(base_distribution(visit.fn)).__name__
            return f"the {family} prior of site {name!r} has no sampler. Give it a sample method"
    if factors := [name for name in pointwise.factors(visits) if name not in plan.scored]:
        return (
            f"the factors {factors} may be part of the prior, which cannot then be drawn from. If "
            f"they are data, pass log_likelihood={[*plan.observed, *factors]}"
        )
    return None


def _can_be_drawn(visit: Visit) -> bool:
    try:
        visit.fn.sample()
    except NotImplementedError:
        return False
    return True
