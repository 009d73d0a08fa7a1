"""One method on one problem with one seed. The runner gives each call a process of its own."""

import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.infer import autoguide

from benchmarks import pyro_methods
from benchmarks.posteriors import PROBLEMS, Model, Sources, error
from benchmarks.records import ABLATIONS
from benchmarks.timing import Outcome

STAN_BUILDS = Path(__file__).with_name("stan_builds")


def add_deterministic_sites(model: Model, draws: dict[str, Any], sites: set[str]) -> None:
    """Fill in what Pyro's own methods leave out. This is off the clock, in their favour."""
    values: dict[str, list[torch.Tensor]] = {site: [] for site in sites}
    for point in zip(*draws.values(), strict=True):
        conditioned = poutine.condition(model, dict(zip(draws, point, strict=True)))
        nodes = poutine.trace(conditioned).get_trace().nodes
        for site in sites:
            values[site].append(nodes[site]["value"])
    draws.update({site: torch.stack(parts) for site, parts in values.items()})


def smallest_bulk_ess(chain: dict[str, Any]) -> float:
    import arviz  # not at the top, where it would spare a timed method the import

    columns = np.hstack([np.asarray(site).reshape(len(site), -1) for site in chain.values()])
    return min(float(arviz.ess(column[None], method="bulk")) for column in columns.T)


def run_method(job: dict[str, Any], model: Model, data: dict[str, Any]) -> Outcome:
    match job["method"]:
        case "fit":
            return pyro_methods.fit(model, job["seed"])
        case "refit":
            return pyro_methods.refit(PROBLEMS[job["problem"]], data, job["seed"])
        case name if name in ABLATIONS:
            return pyro_methods.fit(model, job["seed"], **ABLATIONS[name])
        case "stan_nuts" | "stan_pathfinder" as name:
            from benchmarks import stan_method

            return stan_method.run(name, job["problem"], data, job["seed"], STAN_BUILDS)
        case "guide":
            return pyro_methods.copula_guide(model)
        case "pyro_nuts":
            return pyro_methods.nuts(model, job["nuts_cap"])
        case "numpyro_nuts":
            from benchmarks import numpyro_method  # optional, and imported off the clock

            return numpyro_method.nuts(job["problem"], data, job["seed"])
        case name:
            return pyro_methods.peer_guide(model, getattr(autoguide, name))


def measure(job: dict[str, Any]) -> dict[str, Any]:
    torch.set_default_dtype(getattr(torch, job["dtype"]))
    pyro.set_rng_seed(job["seed"])
    sources = Sources(Path(job["posteriordb"]), Path(job["rain_forest_draws"]))
    data = sources.data(job["problem"])
    model = PROBLEMS[job["problem"]](data)

    outcome = run_method(job, model, data)

    record = {"seconds": outcome.seconds, "threads": torch.get_num_threads(), **outcome.facts}
    if outcome.draws:
        reference = sources.reference(job["problem"])
        if missing := reference.keys() - outcome.draws.keys():
            with pyro.validation_enabled(False):
                add_deterministic_sites(model, outcome.draws, missing)
        record["error"] = error(outcome.draws, reference)
        if job["method"].endswith("nuts"):
            record["ess"] = smallest_bulk_ess({site: outcome.draws[site] for site in reference})
    return record


if __name__ == "__main__":
    print(json.dumps(measure(json.loads(sys.argv[1])), default=lambda scalar: scalar.item()))
