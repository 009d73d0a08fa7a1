"""Models of a few lines, whose evidence is known."""

import pyro
import pyro.distributions as dist
import torch


def skewed():
    pyro.sample("x", dist.Gamma(3.0, 1.0))


def banana():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(2 * x**2, 0.5))


def funnel():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.5))
    pyro.sample("x", dist.Normal(0.0, scale).expand([9]).to_event(1))


def mixture(weights, centres, widths, size=1):
    """Of `size` independent coordinates, under a flat prior that gives no mode away."""
    parts = dist.Normal(torch.tensor(centres), torch.tensor(widths))
    density = dist.MixtureSameFamily(dist.Categorical(torch.tensor(weights)), parts)

    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (size,)))
        pyro.factor("density", density.log_prob(x).sum(-1))

    return model
