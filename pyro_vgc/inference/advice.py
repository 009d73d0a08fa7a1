"""What to try next. It follows from what was found, the model's form and the options passed."""

import torch

from ..model.batching import MODEL_FAILURES, quietly
from ..model.enumeration import visit_enumerating
from ..model.program import base_distribution
from ..model.reading import Reading
from ..sampling.checks import Remedy
from ..strategies.attempt import Task

_SCALES = ("scale", "scale_tril")
# More names would bury the remedy.
NAMED_SITES = 3


def advice(task: Task, remedy: str | Remedy) -> str:
    if isinstance(remedy, str):
        return remedy
    if remedy is Remedy.MODES:
        return _for_modes(task)
    if remedy is Remedy.GO_ON:
        return "Call result.resume() to go on"
    first = "Call result.resume() to run longer"
    if remedy is Remedy.MCMC:
        first = "Use correction='mcmc'"
    elif remedy is Remedy.SHORTER_STEPS:
        has_been = task.resumption.acceptance
        closer = "closer to 1" if has_been else "for shorter steps"
        first = f"Call result.resume(target_accept_prob{'=0.95' * (not has_been)}) {closer}"
    if centred := ", ".join(map(repr, centred_sites(task.reading)[:NAMED_SITES])):
        return f"{first}, or give {centred} a non-centred form (poutine.reparam, LocScaleReparam)"
    return first if remedy is Remedy.MCMC else f"{first}, or tighten the worst sites' priors"


def _for_modes(task: Task) -> str:
    options = task.options
    passed = {
        "init_loc_fn": options.init_loc_fn is not None,
        "copula": not options.may_mix and options.copula != "auto",
    }
    first = "Order the labels or narrow the prior, to leave fewer modes"
    if names := " and ".join(name for name, is_passed in passed.items() if is_passed):
        first = f"Drop {names}, so that fit can cover a few modes"
    return f"{first}. One chain of NUTS would miss modes too"


@torch.enable_grad()
def centred_sites(reading: Reading) -> list[str]:
    """The latent sites whose prior has a location, and a scale that other latents set."""
    view = reading.view
    try:
        with quietly():
            visits = visit_enumerating(
                view.layout, view.program, view.point.clone().requires_grad_()
            )
    except MODEL_FAILURES:
        return []
    priors = {n: base_distribution(v.fn) for n, v in visits.items() if n in view.layout.sites}
    return [
        name
        for name, prior in priors.items()
        if hasattr(prior, "loc")
        and any(getattr(getattr(prior, each, None), "requires_grad", False) for each in _SCALES)
    ]
