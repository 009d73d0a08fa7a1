"""The draws that a problem's answers are scored against.

A long run is stored as NAME.npz, with its ESS and R-hat in NAME.json. Delete both after changing
the model or its data.
"""

import json
import sys
from pathlib import Path

import numpy as np

from .backend import Data
from .problem import LongRun, Problem, Published
from .processes import in_new_process
from .score import Draws
from .sets import PROBLEMS, build
from .sources import Sources


def long_run_path(name: str, sources: Sources) -> Path:
    return sources.long_runs / f"{name}.npz"


def is_missing(name: str, sources: Sources) -> bool:
    listed = PROBLEMS[name]
    is_long_run = isinstance(listed, Problem) and isinstance(listed.reference, LongRun)
    return is_long_run and not long_run_path(name, sources).is_file()


def _store_long_run(name: str, sources: Sources) -> None:
    from .methods import with_numpyro  # JAX stays out of the processes that time `fit`

    problem, path = build(name), long_run_path(name, sources)
    quantiles, facts = with_numpyro.long_run(problem, problem.load(sources))
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".json").write_text(json.dumps(facts))
    np.savez(path, **quantiles)


def make_if_missing(name: str, sources: Sources) -> None:
    if is_missing(name, sources):
        print(f"Making {long_run_path(name, sources)}", file=sys.stderr)
        in_new_process(_store_long_run, name, sources)


def load(name: str, problem: Problem, data: Data, sources: Sources) -> Draws | None:
    match problem.reference:
        case None:
            return None
        case Published(posterior):
            return sources.draws(posterior)
        case LongRun():
            with np.load(long_run_path(name, sources)) as stored:
                return {site: stored[site].astype(float) for site in stored}
        case exact:
            return exact(data)
