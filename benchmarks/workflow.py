"""What follows a fit: ten folds of radon beside compiled NUTS, and reports on 100,000 rows."""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any

import pyro
import pyro.distributions as dist
import torch

import pyro_vgc

from . import sets
from .backend import PYRO
from .measure import prepare
from .options import add_sources, checked_sources
from .processes import in_new_process
from .sources import Sources
from .tables import heading, row

FOLDS, ROWS = 10, 100_000


def timed(function: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return function(), time.perf_counter() - began


def our_folds(sources: Sources) -> float:
    prepare(0)
    problem = sets.build("radon")
    result = pyro_vgc.fit(PYRO.bind(problem.model, problem.load(sources)), progress=False)
    elpd, seconds = timed(lambda: result.kfold(FOLDS, progress=False))
    assert not elpd["warning"]
    return seconds


def peer_fold(sources: Sources, fold: int) -> float:
    """Its time once compiled, on nine tenths of the rows and without scoring the others."""
    from .methods import with_numpyro

    data = dict((problem := sets.build("radon")).load(sources))
    is_kept = (torch.arange(len(data["log_radon"])) % FOLDS != fold).numpy()
    data |= {name: data[name][is_kept] for name in ("county_idx", "floor", "log_uppm", "log_radon")}
    outcome = with_numpyro.nuts(problem, data, fold, sets.SET_OF["radon"].dense_mass)
    return float(outcome.facts["compiled_seconds"]["wall"])


def logistic(x: torch.Tensor, group: torch.Tensor, y: torch.Tensor) -> None:
    logits = x @ pyro.sample("beta", dist.Normal(0.0, 1.0).expand(x.shape[1:]).to_event(1))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def multilevel(x: torch.Tensor, group: torch.Tensor, y: torch.Tensor) -> None:
    mean = x @ pyro.sample("beta", dist.Normal(0.0, 1.0).expand(x.shape[1:]).to_event(1))
    spread, noise = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("spread", "noise"))
    with pyro.plate("groups", 200):
        effect = pyro.sample("effect", dist.Normal(0.0, spread))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean + effect[group], noise), obs=y)


def linear(x: torch.Tensor, group: torch.Tensor, y: torch.Tensor) -> None:
    mean = x @ pyro.sample("beta", dist.Normal(0.0, 1.0).expand(x.shape[1:]).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


def reports(model: Callable[..., None]) -> list[float]:
    prepare(0, "float32")
    warnings.filterwarnings("ignore", "the pointwise log likelihood is left out")
    x, group = torch.randn(ROWS, 5), torch.randint(200, (ROWS,))
    y = x.sum(1) / 3 + 0.5 * torch.randn(200)[group] + torch.randn(ROWS)
    y = (y > 0).float() if model is logistic else y
    result, seconds = timed(lambda: pyro_vgc.fit(model, x, group, y, progress=False))
    return [seconds, timed(result.summary)[1], timed(result.to_arviz)[1]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add_sources(parser)
    parser.add_argument("--peer-folds", type=int, default=FOLDS, help="fewer are scaled up to ten")
    options = parser.parse_args()
    sources = checked_sources(parser, options, ["radon"])
    heading("model", "`fit`, s", "`summary`, s", "`to_arviz`, s", "both over `fit`")
    for model in (logistic, linear, multilevel):
        whole, *parts = in_new_process(reports, model)
        row(model.__name__, *(f"{each:.2f}" for each in (whole, *parts, sum(parts) / whole)))
    heading("`kfold`, s", "compiled NUTS, s", "ratio")
    ours = in_new_process(our_folds, sources)
    peers = [in_new_process(peer_fold, sources, fold) for fold in range(options.peer_folds)]
    peer = FOLDS * sum(peers) / len(peers)
    row(f"{ours:.1f}", f"{peer:.1f}", f"{peer / ours:.1f}")


if __name__ == "__main__":
    main()
