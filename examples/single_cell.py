"""Gene programs in simulated single-cell counts: 112,000 latents in minibatches, beside AutoNormal.

Each cell's counts are Poisson, from its own depth and its own mix of ten programs.
"""

import argparse
import time
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from pyro.optim import ClippedAdam
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from pyro_vgc import AutoGaussianCopulaBP

CELLS, GENES, PROGRAMS, BATCH = 10_000, 200, 10, 250
RUNS = [(AutoGaussianCopulaBP, 0.02), (AutoNormal, 0.02), (AutoNormal, 0.1)]
CHECKPOINTS = 20


def cells(counts: Tensor | None, index: Tensor) -> Any:
    return pyro.plate("cells", CELLS, subsample=index)


def model(counts: Tensor | None, index: Tensor) -> None:
    prior = dist.Gamma(0.3, 1.0).expand([PROGRAMS, GENES]).to_event(2)
    programs = pyro.sample("programs", prior)
    with cells(counts, index):
        depth = pyro.sample("depth", dist.LogNormal(0.0, 0.3))
        usage = pyro.sample("usage", dist.Gamma(0.5, 0.5).expand([PROGRAMS]).to_event(1))
        rates = depth[:, None] * (usage @ programs) + 0.01
        pyro.sample("counts", dist.Poisson(rates).to_event(1), obs=counts)


def train(guide: Any, rate: float, counts: Tensor, seconds: float) -> list[tuple[float, float]]:
    """The time so far, the first call included, and the ELBO for each cell at that time.

    The clock stops while the ELBO is taken over all cells.
    """
    optimiser, spent, curve = ClippedAdam({"lr": rate}), 0.0, []
    svi = SVI(model, guide, optimiser, Trace_ELBO())
    while spent < seconds:
        began, index = time.process_time(), torch.randperm(CELLS)[:BATCH]
        for own in optimiser.optim_objs.values():  # the README's decay, by time and not by steps
            own.param_groups[0]["lr"] = rate * 0.02 ** (spent / seconds)
        svi.step(counts[index], index)
        spent += time.process_time() - began
        if spent >= seconds * (len(curve) + 1) / CHECKPOINTS:
            curve.append((spent, -svi.evaluate_loss(counts, torch.arange(CELLS)) / CELLS))
    return curve


def recovery(found: Tensor, truth: Tensor) -> float:
    """The lowest correlation of a true program with its match, since their order is arbitrary."""
    correlations = torch.cat([truth, found]).corrcoef()[:PROGRAMS, PROGRAMS:].numpy()
    return float(correlations[linear_sum_assignment(correlations, maximize=True)].min())


def draw(curves: dict[str, list[tuple[float, float]]], output: Path) -> None:
    figure, axes = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
    for label, curve in curves.items():
        axes.plot(*zip(*curve, strict=True), marker=".", label=label)
    axes.set(xlabel="processor time, s", ylabel="ELBO for each cell", xlim=0)
    axes.legend(loc="lower right")
    figure.savefig(output, dpi=100)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default="single_cell.png", help="the figure's file")
    parser.add_argument("--seconds", type=float, default=30.0, help="for each guide")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(argv)
    options.output.parent.mkdir(parents=True, exist_ok=True)

    torch.set_num_threads(1)  # or idle threads would count as processor time
    pyro.set_rng_seed(options.seed)
    truth = pyro.poutine.trace(model).get_trace(None, torch.arange(CELLS)).nodes
    ClippedAdam({})([torch.zeros(1, requires_grad=True)])  # its imports are on no guide's clock
    curves = {}
    for kind, rate in RUNS:
        pyro.clear_param_store()
        guide, label = kind(model, create_plates=cells), f"{kind.__name__}, lr {rate}"
        curves[label] = train(guide, rate, truth["counts"]["value"], options.seconds)
        match = recovery(guide.median()["programs"], truth["programs"]["value"])
        print(f"{label}: ELBO {curves[label][-1][1]:.1f} a cell; worst program's r = {match:.3f}")
    draw(curves, options.output)
    print(f"Saved the figure to {options.output}")


if __name__ == "__main__":
    main()
