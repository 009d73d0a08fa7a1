"""One method on one problem with one seed."""

import warnings
from dataclasses import dataclass

import numpy as np
import pyro
import torch

import pyro_vgc

from . import references, sets
from .backend import PYRO, Data
from .methods import ABLATIONS, AUTOGUIDES, with_pyro
from .problem import Problem
from .records import Record
from .score import Draws, error, scored_part, tail_errors
from .sources import Sources
from .timing import Outcome

LEAST_ESS = 1000  # what `fit` needs before it vouches for chains


@dataclass(frozen=True)
class Job:
    method: str
    problem: str
    seed: int
    dtype: str
    sources: Sources
    max_seconds: float | None
    nuts_cap: float


def prepare(seed: int, dtype: str = "float64") -> None:
    torch.set_default_dtype(getattr(torch, dtype))
    pyro.clear_param_store()
    pyro.set_rng_seed(seed)
    warnings.simplefilter("ignore", pyro_vgc.UnreliableFitWarning)  # the tables give the verdict


def run_method(job: Job, problem: Problem, data: Data) -> Outcome:
    """The optional packages are imported here, off the clock and only by their own methods."""
    settings = sets.SET_OF[job.problem]
    if job.method == "numpyro_nuts":
        from .methods import with_numpyro

        return with_numpyro.nuts(problem, data, job.seed, settings.dense_mass)
    if job.method == "nutpie_nuts":
        from .methods import with_nutpie

        return with_nutpie.nuts(problem, data, job.seed)
    if job.method.startswith("stan"):
        from .methods import with_stan

        return with_stan.run(job.method, job.problem, data, job.seed)
    model = PYRO.bind(problem.model, data)
    if job.method == "guide":
        return with_pyro.copula_guide(model)
    if job.method in AUTOGUIDES:
        return with_pyro.peer_guide(model, job.method)
    if job.method == "pyro_nuts":
        return with_pyro.nuts(model, job.nuts_cap)
    options = dict(ABLATIONS.get(job.method, {}))
    options["max_seconds"] = job.max_seconds or settings.max_seconds
    if job.method == "refit":
        earlier = PYRO.bind(problem.model, problem.load(job.sources, with_pyro.first_rows))
        return with_pyro.refit(earlier, model, job.seed, settings.times_draws, **options)
    return with_pyro.fit(model, job.seed, settings.times_draws, **options)


def smallest_bulk_ess(chain: Draws) -> float:
    import arviz  # not at the top, where it would spare a timed method the import

    columns = np.hstack(list(chain.values())).T
    return min(float(arviz.ess(column[None], method="bulk")) for column in columns)


def measure(job: Job) -> Record:
    prepare(job.seed, job.dtype)
    problem = sets.build(job.problem)
    data = problem.load(job.sources)
    outcome = run_method(job, problem, data)
    record = {"seconds": outcome.seconds, "threads": torch.get_num_threads(), **outcome.facts}
    if None not in (record.get("log_evidence"), problem.log_evidence):
        record["evidence_gap"] = abs(record["log_evidence"] - problem.log_evidence)
    if not (draws := outcome.draws):
        return record
    reference = references.load(job.problem, problem, data, job.sources)
    if reference and (missing := reference.keys() - draws.keys()):
        draws |= with_pyro.deterministic_sites(PYRO.bind(problem.model, data), draws, missing)
    if reference and job.method.endswith("nuts"):
        record["ess"] = smallest_bulk_ess(scored_part(draws, reference))
    settings = sets.SET_OF[job.problem]
    if settings.is_stretched and "compiled_seconds" in record:
        factor = max(1.0, LEAST_ESS / record["ess"])
        record["compiled_seconds"] = {k: v * factor for k, v in record["compiled_seconds"].items()}
    scoring = reference, problem.views, settings.on_scores
    record |= tail_errors(draws, *scoring) if reference else {}
    return record | {"error": error(draws, *scoring), "improper": not reference}
