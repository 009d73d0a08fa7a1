"""Seven programs after those in Pyro's examples. All data are simulated."""

from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.infer.autoguide import init_to_feasible, init_to_mean
from pyro.infer.reparam import StableReparam
from pyro.ops.indexing import Vindex

from .program import PARALLEL, Program, batches_of, vector


def network(width: int = 40, rows: int = 2000) -> Program:
    """A Bayesian neural network with 2,000 weights."""
    x = torch.randn(rows, 8)
    y = torch.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2] + 0.2 * torch.randn(rows)

    def model() -> None:
        units = x
        for layer, (before, after) in enumerate([(8, width), (width, width), (width, 1)]):
            weights = vector(f"w{layer}", dist.Normal(0.0, before**-0.5), before, after)
            units = units.tanh() if layer else units
            units = units @ weights + vector(f"b{layer}", dist.Normal(0.0, 1.0), after)
        noise = pyro.sample("noise", dist.Gamma(1.0, 1.0))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(units[:, 0], noise), obs=y)

    return Program(model)


def deconvolution(cells: int = 400, genes: int = 60, kinds: int = 6) -> Program:
    """Genes of mixed kinds of cell: sparse Gamma loadings for each row, in minibatches."""
    profile = dist.Gamma(0.5, 0.5).sample((kinds, genes))
    counts = torch.poisson(dist.Gamma(0.6, 0.6).sample((cells, kinds)) @ profile + 0.05)

    def plates(counts: torch.Tensor, index: torch.Tensor) -> Any:
        return pyro.plate("cells", cells, subsample=index)

    def model(counts: torch.Tensor, index: torch.Tensor) -> None:
        mix = vector("mix", dist.Gamma(0.12, 1.0), 10, kinds)
        with plates(counts, index):
            factors = vector("factors", dist.Gamma(0.7, 0.9), 10)
            amounts = pyro.sample("amounts", dist.Gamma(5 * factors @ mix, 5.0).to_event(1))
            pyro.sample("counts", dist.Poisson(amounts @ profile + 0.05).to_event(1), obs=counts)

    def batch() -> tuple[Any, ...]:
        index = torch.randperm(cells)[:100]
        return counts[index], index

    options = {"create_plates": plates, "init_loc_fn": init_to_mean}
    return Program(model, (counts, torch.arange(cells)), batch, options)


def gamma_layers(images: int = 64, pixels: int = 256) -> Program:
    """Two layers of sparse Gamma factors under Poisson counts."""
    x = torch.poisson(
        dist.Gamma(1.0, 0.3).sample((images, 5)) @ dist.Gamma(0.5, 0.1).sample((5, pixels))
    )

    def model() -> None:
        upper = vector("upper", dist.Gamma(0.1, 0.3), 10, 5)
        lower = vector("lower", dist.Gamma(0.1, 0.3), 5, pixels)
        with pyro.plate("images", images):
            top = vector("top", dist.Gamma(0.1, 0.1), 10)
            bottom = pyro.sample("bottom", dist.Gamma(0.1, 0.1 / (top @ upper + 1e-6)).to_event(1))
            pyro.sample("x", dist.Poisson(bottom @ lower).to_event(1), obs=x)

    return Program(model, options={"init_loc_fn": init_to_feasible})


def stable(rows: int = 400) -> Program:
    """Heavy-tailed returns through Pyro's auxiliary variables, four for each row."""
    y = dist.Stable(1.6, 0.3).sample((rows,))

    @poutine.reparam(config={"y": StableReparam()})
    def model() -> None:
        stability = pyro.sample("stability", dist.Uniform(1.0, 2.0))
        skew = pyro.sample("skew", dist.Uniform(-1.0, 1.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Stable(stability, skew, scale), obs=y)

    return Program(model)


def melodies(states: int = 6, notes: int = 20, tunes: int = 60, length: int = 15) -> Program:
    """Hidden Markov chains, enumerated step by step, in minibatches that the model picks."""
    chances, state, steps = (
        dist.Beta(0.3, 0.9).sample((states, notes)),
        torch.randint(states, (tunes,)),
        [],
    )
    for _ in range(length):
        state = torch.where(torch.rand(tunes) < 0.8, state, torch.randint(states, (tunes,)))
        steps.append(torch.bernoulli(chances[state]))
    played = torch.stack(steps, 1)

    def model(size: int) -> None:
        moves = pyro.sample("moves", dist.Dirichlet(0.9 * torch.eye(states) + 0.1).to_event(1))
        sounds = vector("sounds", dist.Beta(0.1, 0.9), states, notes)
        with pyro.plate("tunes", tunes, size) as index:
            now = 0
            for t in pyro.markov(range(length)):
                now = pyro.sample(f"state_{t}", dist.Categorical(moves[now]), infer=PARALLEL)
                pyro.sample(f"y_{t}", dist.Bernoulli(sounds[now]).to_event(1), obs=played[index, t])

    loss = partial(TraceEnum_ELBO, max_plate_nesting=1)
    return Program(
        model,
        (tunes,),
        lambda: (8,),
        loss=loss,
        hidden=lambda m: m["name"] not in ("moves", "sounds"),
    )


def topics(documents: int = 200, vocabulary: int = 100, count: int = 4, words: int = 32) -> Program:
    """Latent Dirichlet allocation, with each word's topic enumerated."""
    rates = dist.Dirichlet(torch.full((vocabulary,), 0.1)).sample((count,))
    text = dist.Categorical(
        dist.Dirichlet(torch.full((count,), 0.3)).sample((documents,)) @ rates
    ).sample((words,))

    def plates(size: int) -> Any:
        return pyro.plate("documents", documents, size, dim=-1)

    def model(size: int) -> None:
        rates = vector("rates", dist.Dirichlet(torch.full((vocabulary,), 0.1)), count)
        with plates(size) as index:
            shares = pyro.sample("shares", dist.Dirichlet(torch.full((count,), 0.3)))
            with pyro.plate("words", words):
                topic = pyro.sample("topic", dist.Categorical(shares), infer=PARALLEL)
                pyro.sample(
                    "word", dist.Categorical(Vindex(rates)[..., topic, :]), obs=text[:, index]
                )

    loss = partial(TraceEnum_ELBO, max_plate_nesting=2)
    options = {"create_plates": plates}
    return Program(
        model, (documents,), lambda: (32,), options, loss, lambda m: m["name"] == "topic"
    )


def loader(rows: int = 4000, groups: int = 60) -> Program:
    """A hierarchy fed by a data loader: each call sees one minibatch, and never the rest."""
    group = torch.randint(groups, (rows,))
    y = (1 + torch.randn(groups))[group] + torch.randn(rows)

    def model(group: torch.Tensor, y: torch.Tensor) -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        noise = pyro.sample("noise", dist.HalfNormal(2.0))
        with pyro.plate("groups", groups):
            level = pyro.sample("level", dist.Normal(mean, spread))
        with pyro.plate("rows", rows, subsample_size=len(y)):
            pyro.sample("y", dist.Normal(level[group], noise), obs=y)

    return Program(model, (group, y), batches_of(100, group, y))


PROGRAMS = {
    build.__name__: build
    for build in (network, deconvolution, gamma_layers, stable, melodies, topics, loader)
}
