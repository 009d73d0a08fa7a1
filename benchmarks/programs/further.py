"""More kinds of program, from 14 latents to 200,000. All data are simulated."""

from functools import partial
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import TraceEnum_ELBO
from pyro.infer.autoguide import init_to_median, init_to_sample
from pyro.nn import PyroModule, PyroSample
from torch import Tensor, nn

from .program import PARALLEL, Program, batches_of, vector


def _layer(before: int, after: int) -> nn.Module:
    layer = PyroModule[nn.Linear](before, after)
    layer.weight = PyroSample(dist.Normal(0.0, before**-0.5).expand([after, before]).to_event(2))
    layer.bias = PyroSample(dist.Normal(0.0, 1.0).expand([after]).to_event(1))
    return layer


def classifier(width: int = 256, inputs: int = 128, rows: int = 20_000) -> Program:
    """A network of 100,000 `PyroSample` weights, fed by a data loader."""
    x = torch.randn(rows, inputs)
    scores = (x @ torch.randn(inputs, 12) / inputs**0.5).abs() @ torch.randn(12, 5)
    y = dist.Categorical(logits=3 * (scores - scores.mean(0))).sample()
    layers = _layer(inputs, width), nn.ReLU(), _layer(width, width), nn.ReLU(), _layer(width, 5)
    net = PyroModule[nn.Sequential](*layers)

    def model(x: Tensor, y: Tensor) -> None:
        logits = net(x)
        with pyro.plate("rows", rows, subsample_size=len(y)):
            pyro.sample("y", dist.Categorical(logits=logits), obs=y)

    return Program(model, (x, y), batches_of(256, x, y))


def small_network(width: int = 12, rows: int = 300) -> Program:
    """206 weights: few enough for a dense search, which has many modes to choose from."""
    x = torch.randn(rows, 2)
    y = torch.sin(2 * x[:, 0]) + 0.5 * x[:, 1] ** 2 + 0.1 * torch.randn(rows)
    net = PyroModule[nn.Sequential](
        _layer(2, width), nn.Tanh(), _layer(width, width), nn.Tanh(), _layer(width, 1)
    )

    def model() -> None:
        noise, mean = pyro.sample("noise", dist.HalfNormal(0.5)), net(x)[:, 0]
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(mean, noise), obs=y)

    return Program(model)


def horseshoe(rows: int = 200, size: int = 400) -> Program:
    """A sparse regression with a scale for each coefficient."""
    x = torch.randn(rows, size)
    y = x[:, :6] @ torch.tensor([3.0, -2.0, 2.0, 1.0, -1.0, 0.5]) + 0.5 * torch.randn(rows)

    def model() -> None:
        overall = pyro.sample("overall", dist.HalfCauchy(0.1))
        own = vector("own", dist.HalfCauchy(1.0), size)
        slopes = vector("white", dist.Normal(0.0, 1.0), size) * own * overall
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        with pyro.plate("rows", rows):
            pyro.sample("y", dist.Normal(x @ slopes, noise), obs=y)

    return Program(model)


def ratings(users: int = 500, items: int = 200, rank: int = 5, rows: int = 20_000) -> Program:
    """Matrix factorisation, in minibatches of ratings that the model picks."""
    user, item = torch.randint(users, (rows,)), torch.randint(items, (rows,))
    truth = (torch.randn(users, rank)[user] * torch.randn(items, rank)[item]).sum(1)
    y = 3 + 0.5 * truth + 0.5 * torch.randn(rows)

    def model(size: int) -> None:
        mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        tastes = vector("tastes", dist.Normal(0.0, 1.0), users, rank)
        traits = vector("traits", dist.Normal(0.0, 1.0), items, rank)
        with pyro.plate("rows", rows, size) as index:
            fit = mean + (tastes[user[index]] * traits[item[index]]).sum(-1)
            pyro.sample("y", dist.Normal(fit, noise), obs=y[index])

    return Program(model, (rows,), lambda: (1000,))


def lineages(places: int = 30, strains: int = 40, features: int = 100, weeks: int = 20) -> Program:
    """Multinomial growth of strains, with sparse effects of mutations and very many counts."""
    has = torch.bernoulli(torch.full((strains, features), 0.1))
    time = torch.linspace(-1, 1, weeks)[:, None, None]
    rate = has @ (torch.randn(features) * torch.bernoulli(torch.full((features,), 0.1)))
    logits = 2 * torch.randn(places, strains) + (rate + 0.1 * torch.randn(places, strains)) * time
    counts = dist.Multinomial(2000, logits=logits).sample()

    def model() -> None:
        effects = vector("effects", dist.Laplace(0.0, 0.1), features)
        spread = pyro.sample("spread", dist.LogNormal(-2.0, 1.0))
        width = pyro.sample("width", dist.LogNormal(0.0, 1.0))
        with pyro.plate("places", places, dim=-1):
            rate = pyro.sample("rate", dist.Normal(has @ effects, spread).to_event(1))
            level = vector("level", dist.Normal(0.0, width), strains)
            with pyro.plate("weeks", weeks, dim=-2):
                fn = dist.Multinomial(2000, logits=level + rate * time)
                pyro.sample("counts", fn, obs=counts)

    return Program(model, options={"init_loc_fn": init_to_median, "init_scale": 0.01})


def trend(length: int = 500) -> Program:
    """A heavy-tailed local level with a weekly pattern, as `Forecaster` would train it."""
    day = torch.arange(length) % 7
    level = 5 + (0.05 * dist.StudentT(3.0).sample((length,))).cumsum(0)
    y = level + torch.randn(7)[day] + 0.3 * torch.randn(length)

    def model() -> None:
        first = pyro.sample("first", dist.Normal(0.0, 10.0))
        weekly = vector("weekly", dist.Normal(0.0, 2.0), 7)
        size = pyro.sample("size", dist.LogNormal(-3.0, 1.0))
        noise = pyro.sample("noise", dist.LogNormal(-1.0, 1.0))
        with pyro.plate("days", length):
            steps = pyro.sample("steps", dist.StudentT(3.0))
            pyro.sample(
                "y", dist.Normal(first + size * steps.cumsum(0) + weekly[day], noise), obs=y
            )

    return Program(model, options={"init_loc_fn": init_to_sample, "init_scale": 0.1})


def clusters(rows: int = 3000, count: int = 6, size: int = 8) -> Program:
    """A Gaussian mixture with enumerated assignments, fed by a data loader."""
    x = (3 * torch.randn(count, size))[torch.randint(count, (rows,))] + torch.randn(rows, size)

    def model(x: Tensor) -> None:
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(count)))
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        centres = vector("centres", dist.Normal(0.0, 5.0), count, size)
        with pyro.plate("rows", rows, subsample_size=len(x)):
            label = pyro.sample("label", dist.Categorical(shares), infer=PARALLEL)
            pyro.sample("x", dist.Normal(centres[label], spread).to_event(1), obs=x)

    loss = partial(TraceEnum_ELBO, max_plate_nesting=1)
    return Program(
        model, (x,), batches_of(128, x), loss=loss, hidden=lambda m: m["name"] == "label"
    )


def clicks(rows: int = 100_000, size: int = 50) -> Program:
    """A logistic regression whose loader's batches are scaled by hand, with no subsampled plate."""
    x = torch.randn(rows, size) + 0.7 * torch.randn(rows, 1)
    y = torch.bernoulli((x @ (0.3 * torch.randn(size)) - 2).sigmoid())

    def model(x: Tensor, y: Tensor) -> None:
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        slopes = vector("slopes", dist.Normal(0.0, spread), size)
        level = pyro.sample("level", dist.Normal(0.0, 5.0))
        with pyro.plate("rows", len(y)), poutine.scale(scale=rows / len(y)):
            pyro.sample("y", dist.Bernoulli(logits=level + x @ slopes), obs=y)

    return Program(model, (x, y), batches_of(200, x, y))


def prices(rows: int = 10_000) -> Program:
    """A regression on raw columns of very different sizes, fed by a data loader."""
    x = (1 + torch.randn(rows, 12)) * torch.logspace(-1, 2, 12)
    y = 200 + x @ (10 * torch.randn(12) / x.std(0)) + 15 * torch.randn(rows)

    def model(x: Tensor, y: Tensor) -> None:
        level = pyro.sample("level", dist.Normal(0.0, 500.0))
        slopes = vector("slopes", dist.Normal(0.0, 100.0), 12)
        noise = pyro.sample("noise", dist.HalfCauchy(10.0))
        with pyro.plate("rows", rows, subsample_size=len(y)):
            pyro.sample("y", dist.Normal(level + x @ slopes, noise), obs=y)

    return Program(model, (x, y), batches_of(128, x, y))


def answers(people: int = 2000, items: int = 40) -> Program:
    """Item response, with the people in minibatches."""
    slope, ease = (0.3 * torch.randn(items)).exp(), torch.randn(items)
    right = torch.bernoulli((slope * torch.randn(people, 1) + ease).sigmoid())

    def plates(size: int) -> Any:
        return pyro.plate("people", people, size)

    def model(size: int) -> None:
        slope = vector("slope", dist.LogNormal(0.0, 0.5), items)
        ease = vector("ease", dist.Normal(0.0, 2.0), items)
        with plates(size) as index:
            skill = pyro.sample("skill", dist.Normal(0.0, 1.0))
            fn = dist.Bernoulli(logits=slope * skill[:, None] + ease).to_event(1)
            pyro.sample("right", fn, obs=right[index])

    return Program(model, (people,), lambda: (100,), {"create_plates": plates})


def cells(count: int = 20_000, genes: int = 100, factors: int = 10) -> Program:
    """Gamma factors of single cells' counts: 200,000 latents, in batches of 256 cells."""
    profiles = dist.Gamma(0.3, 1.0).sample((factors, genes))
    counts = torch.poisson(dist.Gamma(0.5, 0.2).sample((count, factors)) @ profiles + 0.01)

    def plates(counts: Tensor, index: Tensor) -> Any:
        return pyro.plate("cells", count, subsample=index)

    def model(counts: Tensor, index: Tensor) -> None:
        profiles = vector("profiles", dist.Gamma(0.3, 1.0), factors, genes)
        with plates(counts, index):
            usage = vector("usage", dist.Gamma(0.5, 0.2), factors)
            pyro.sample("counts", dist.Poisson(usage @ profiles + 0.01).to_event(1), obs=counts)

    def batch() -> tuple[Any, ...]:
        index = torch.randperm(count)[:256]
        return counts[index], index

    return Program(model, (counts, torch.arange(count)), batch, {"create_plates": plates})


def overdispersed(rows: int = 3000) -> Program:
    """Counts with a Gamma effect for each row, and all rows in each step."""
    x = torch.randn(rows, 5)
    y = torch.poisson((0.3 * x.sum(1)).exp() * dist.Gamma(0.7, 0.7).sample((rows,)))

    def model() -> None:
        slopes = vector("slopes", dist.Normal(0.0, 1.0), 5)
        shape = pyro.sample("shape", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", rows):
            effect = pyro.sample("effect", dist.Gamma(shape, shape))
            pyro.sample("y", dist.Poisson((x @ slopes).exp() * effect), obs=y)

    return Program(model)


_ALL = [classifier, small_network, horseshoe, ratings, lineages, trend]
_ALL += [clusters, clicks, prices, answers, cells, overdispersed]
PROGRAMS = {build.__name__: build for build in _ALL}
