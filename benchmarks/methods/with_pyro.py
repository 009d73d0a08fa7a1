"""Our methods and Pyro's own, each timed from the model to its draws."""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO, autoguide
from pyro.optim import ClippedAdam

import pyro_vgc

from ..backend import Data, Model
from ..processes import peak_gib
from ..score import Draws
from ..timing import NUM_DRAWS, Outcome, Stopwatch

GUIDE_STEPS, PEER_STEPS = 3000, 5000
NUTS_WARMUP, NUTS_DRAWS = 300, 500
FEWEST_DRAWS = 100  # a capped chain any shorter says nothing about its ESS


def _timed(call: Callable[[], pyro_vgc.FitResult], times_draws: bool) -> Outcome:
    watch = Stopwatch()
    result = call()
    seconds, peak, drawing = watch.read(), peak_gib(), Stopwatch()
    draws = result.get_samples()
    facts = {"draw_seconds": drawing.read(), "peak_gib": peak}
    seconds, found = watch.read() if times_draws else seconds, result.diagnostics
    for name in ("reliable", "correction", "ess", "pareto_k", "log_evidence"):
        facts[name] = getattr(found, name)
    return Outcome(draws, seconds, facts | {"warning": None if found.reliable else found.verdict})


def fit(model: Model, seed: int, times_draws: bool, **options: Any) -> Outcome:
    return _timed(lambda: pyro_vgc.fit(model, seed=seed, progress=False, **options), times_draws)


def first_rows(data: Data) -> Data:
    """All but the last tenth."""
    rows = max(len(value) for value in data.values() if isinstance(value, np.ndarray))
    kept = rows - max(1, rows // 10)

    def cut(value: Any) -> Any:
        if isinstance(value, np.ndarray):
            return value[:kept] if len(value) == rows else value
        return kept if value == rows else value

    return {name: cut(value) for name, value in data.items()}


def refit(earlier: Model, whole: Model, seed: int, times_draws: bool, **options: Any) -> Outcome:
    first = pyro_vgc.fit(lambda model: model(), earlier, seed=seed + 100, progress=False)
    return _timed(lambda: first.refit(whole, seed=seed, progress=False, **options), times_draws)


def train(model: Model, guide: autoguide.AutoGuide, steps: int) -> None:
    """One recipe for every guide: the rate decays from 0.02 to a fiftieth of that."""
    svi = SVI(model, guide, ClippedAdam({"lr": 0.02, "lrd": 0.02 ** (1 / steps)}), Trace_ELBO())
    for _ in range(steps):
        svi.step()


@pyro.validation_enabled(False)
def copula_guide(model: Model) -> Outcome:
    watch = Stopwatch()
    guide = pyro_vgc.AutoGaussianCopulaBP(model)
    train(model, guide, GUIDE_STEPS)
    return Outcome(guide.get_samples(NUM_DRAWS), watch.read())


@pyro.validation_enabled(False)
def peer_guide(model: Model, kind: str) -> Outcome:
    watch = Stopwatch()
    guide = getattr(autoguide, kind)(model)
    train(model, guide, PEER_STEPS)
    sites = guide.prototype_trace.nodes
    dims = [frame.dim for site in sites.values() for frame in site.get("cond_indep_stack", ())]
    # One batch, since Predictive's loop would charge the peer for 4,000 runs of the model.
    with torch.no_grad(), pyro.plate("draws", NUM_DRAWS, dim=min([-1, *filter(None, dims)]) - 1):
        batch = guide()
    draws = {k: v.reshape(NUM_DRAWS, *sites[k]["value"].shape) for k, v in batch.items()}
    return Outcome(draws, watch.read())


class OutOfTimeError(Exception):
    """Ends a chain from inside its hook."""


@pyro.validation_enabled(False)
def nuts(model: Model, cap: float) -> Outcome:
    """A short chain, stopped after `cap` seconds of CPU time with whatever draws it has."""
    watch = Stopwatch()
    chain: dict[str, list[torch.Tensor]] = defaultdict(list)
    facts: dict[str, Any] = {"capped": True, "num_draws": 0}

    # MCMC keeps nothing of an interrupted run, so the hook collects the draws.
    def collect(kernel: NUTS, point: dict[str, torch.Tensor], stage: str, step: int) -> None:
        if stage.startswith("Warmup"):
            facts["warmup_seconds"] = watch.read()
        else:
            facts["num_draws"] += 1
            for site, value in point.items():
                chain[site].append(kernel.transforms[site].inv(value).detach())
        if watch.read()["cpu"] > cap:
            raise OutOfTimeError

    kernel = NUTS(model, full_mass=True)
    with suppress(OutOfTimeError):
        MCMC(kernel, NUTS_DRAWS, NUTS_WARMUP, hook_fn=collect, disable_progbar=True).run()
        facts["capped"] = False
    draws = {site: torch.stack(values) for site, values in chain.items()}
    return Outcome(draws if facts["num_draws"] >= FEWEST_DRAWS else {}, watch.read(), facts)


@pyro.validation_enabled(False)
def deterministic_sites(model: Model, draws: Draws, sites: set[str]) -> Draws:
    """What Pyro's own methods leave out. This is off the clock, in their favour."""
    values = defaultdict(list)
    for point in zip(*draws.values(), strict=True):
        conditioned = poutine.condition(model, dict(zip(draws, point, strict=True)))
        nodes = poutine.trace(conditioned).get_trace().nodes
        for site in sites:
            values[site].append(nodes[site]["value"])
    return {site: torch.stack(parts) for site, parts in values.items()}
