"""Hierarchies of several kinds, whose structure is known though their posteriors are not."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from numpy.random import default_rng
from scipy.special import expit

from .exact import chain, groups
from .problem import normal, observe, vector


def growth_linear():
    """Correlated intercepts and slopes from a multivariate normal, with drop-out; centred."""
    rng = default_rng(3)
    visits = rng.integers(3, 9, 90)
    child, age = np.repeat(np.arange(90), visits), np.hstack([np.arange(n) for n in visits])
    age = age + rng.uniform(-0.2, 0.2, len(age))
    line = rng.multivariate_normal([12, 2], [[4, 0.5], [0.5, 0.36]], 90, method="cholesky")
    y = rng.normal(line[child, 0] + line[child, 1] * age, 1.0)
    child, age, y = map(torch.tensor, (child, age, y))

    def model():
        mean, noise = normal("mean", 20.0, 2), pyro.sample("noise", dist.HalfNormal(2.0))
        spread = vector("spread", dist.HalfNormal(3.0), 2)
        factor = pyro.sample("factor", dist.LKJCholesky(2, 2.0))
        pyro.deterministic("correlation", factor[1, 0])
        with pyro.plate("children", 90):
            prior = dist.MultivariateNormal(mean, scale_tril=spread[:, None] * factor)
            own = pyro.sample("line", prior)[child]
        observe(dist.Normal(own[:, 0] + own[:, 1] * age, noise), y)

    return model


def gamma_poisson():
    """Failures of machines, most of which have had none."""
    rng = default_rng(5)
    hours = rng.lognormal(0.3, 0.8, 300)
    hours, y = map(torch.tensor, (hours, 1.0 * rng.poisson(hours * rng.gamma(1.2, 0.4, 300))))

    def model():
        shape = pyro.sample("shape", dist.Exponential(0.5))
        rate = pyro.sample("rate", dist.Gamma(2.0, 0.5))
        with pyro.plate("machines", 300):
            hazard = pyro.sample("hazard", dist.Gamma(shape, rate))
            pyro.sample("y", dist.Poisson(hazard * hours), obs=y)

    return model


def trend_gp():
    """Proportions under a Gaussian process with a Matérn kernel; non-centred."""
    rng = default_rng(12)
    x, trials = np.sort(rng.uniform(0, 10, 50)), rng.integers(3, 12, 50)
    y = rng.binomial(trials, expit(1.3 * np.sin(x) + 0.1 * x - 0.8))
    x, trials, y = torch.tensor(np.stack([x, trials, y]))

    def model():
        length = pyro.sample("length", dist.LogNormal(0.5, 0.5))
        height, mean = pyro.sample("height", dist.HalfNormal(1.5)), normal("mean", 1.5)
        distance = 3**0.5 * abs(x[:, None] - x) / length
        kernel = (1 + distance) * torch.exp(-distance) + 1e-6 * torch.eye(50)
        white = normal("white", 1.0, 50)
        f = pyro.deterministic("f", mean + height * (torch.linalg.cholesky(kernel) @ white))
        observe(dist.Binomial(trials, logits=f), y)

    return model


def loop_chain():
    """An autoregressive log abundance, with one site for each step; centred."""
    rng, path = default_rng(19), np.zeros(60)
    for t in range(1, 60):
        path[t] = rng.normal(0.75 * path[t - 1], 0.4)
    y = torch.tensor(1.0 * rng.poisson(np.exp(2 + path)))

    def model():
        mean, step = normal("mean", 3.0), pyro.sample("step", dist.HalfNormal(1.0))
        memory, x = pyro.sample("memory", dist.Beta(4.0, 2.0)), mean
        for t, count in enumerate(y):
            x = pyro.sample(f"x_{t}", dist.Normal(mean + memory * (x - mean), step))
            pyro.sample(f"y_{t}", dist.Poisson(x.exp()), obs=count)

    return model


MODELS = {
    "alike_200_centred": groups(200, 0.05).model,
    "alike_200": groups(200, 0.05, centred=False).model,
    "level_150": chain(150).model,
    "growth_linear": growth_linear(),
    "gamma_poisson": gamma_poisson(),
    "trend_gp": trend_gp(),
    "loop_chain": loop_chain(),
}
