"""Hierarchies with exact draws: the scales on a grid, and the rest in closed form given them."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy.interpolate import CubicSpline, RectBivariateSpline
from scipy.special import softmax

from .problem import Problem, normal, scored


def pick(rng, log_mass):
    """Flat indices into a grid, drawn in proportion to its mass."""
    return rng.choice(log_mass.size, 40_000, p=softmax(log_mass.ravel()))


def groups(size, spread=1.0, centred=True):
    """A meta-analysis. The groups' standard errors run from 0.3 to 3."""
    rng = np.random.default_rng(0)
    noise = np.exp(rng.uniform(np.log(0.3), np.log(3.0), size))
    y = 1 + spread * rng.normal(size=size) + noise * rng.normal(size=size)
    errors, data = torch.tensor(noise), torch.tensor(y)

    def model():
        mu, tau = normal("mu", 10.0), pyro.sample("tau", dist.HalfNormal(10.0))
        with pyro.plate("groups", size):
            if centred:
                theta = pyro.sample("theta", dist.Normal(mu, tau))
            else:
                offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
                theta = pyro.deterministic("theta", mu + tau * offset, event_dim=0)
            pyro.sample("y", dist.Normal(theta, errors), obs=data)

    def given(tau):
        """The log mass of tau, and the mean and sd of mu."""
        weight = 1 / (tau**2 + noise**2)
        precision, shift = weight.sum() + 0.01, weight @ y
        fit = np.log(weight).sum() - np.log(precision) - weight @ y**2 + shift**2 / precision
        return 0.5 * (fit - (tau / 10) ** 2), shift / precision, precision**-0.5

    def exact():
        # A coarse pass finds the mass, which is narrow when the groups are many.
        coarse, step = np.linspace(1e-5, 3 * spread + 3, 500, retstep=True)
        height = np.array([given(tau)[0] for tau in coarse])
        near = coarse[height > height.max() - 30]
        taus = np.linspace(max(near[0] - step, 1e-5), near[-1] + step, 4000)
        log_mass, mean, sd = np.array([given(tau) for tau in taus]).T
        rng, some = np.random.default_rng(1), scored(size)
        index = pick(rng, log_mass)
        tau, mu = taus[index, None], rng.normal(mean[index], sd[index])[:, None]
        share = tau**2 / (tau**2 + noise[some] ** 2)
        theta = rng.normal(mu + share * (y[some] - mu), noise[some] * np.sqrt(share))
        return {"mu": mu, "tau": tau, "theta": theta}

    return Problem(model, exact)


class Flat(dist.ImproperUniform):
    """A flat prior that can give a starting value."""

    def sample(self, sample_shape=()):
        return torch.randn(self.shape(torch.Size(sample_shape)))


def chain(length):
    """A random walk seen through noise, with both scales unknown."""
    rng = np.random.default_rng(0)
    y = 0.2 * rng.normal(size=length).cumsum() + rng.normal(size=length)
    data = torch.tensor(y)

    def model():
        drift = pyro.sample("drift", dist.HalfNormal(1.0))
        noise = pyro.sample("noise", dist.HalfNormal(2.0))
        level = pyro.sample("level", Flat(dist.constraints.real, (), (length,)))
        steps = torch.diff(level, prepend=torch.zeros(1))
        pyro.factor("walk", dist.Normal(0.0, drift).log_prob(steps).sum())
        pyro.sample("y", dist.Normal(level, noise).to_event(1), obs=data)

    # In the walk's eigenbasis, which is of sines, the elements are independent given the scales.
    period, odd = 4 * length + 2, np.arange(1, 2 * length, 2)
    angle, norm = 2 * np.pi * odd / period, np.sqrt(8 / period)
    stiffness = 4 * np.sin(angle / 2) ** 2
    rotated = -norm * np.fft.rfft(np.append(0.0, y), period).imag[odd]

    def log_mass(drift, noise):
        variance = drift**2 / stiffness + noise**2
        fit = -0.5 * (np.log(variance) + rotated**2 / variance).sum()
        return fit - drift**2 / 2 - noise**2 / 8 + np.log(drift * noise)

    def exact():
        """With the right margins, but not the dependence between the levels."""
        # Splines carry these smooth functions of the log scales from a coarse grid to a fine one.
        rng, width = np.random.default_rng(1), 15 / np.sqrt(length)
        drifts = np.log(0.2) + np.linspace(-2 * width, 1.5 * width, 901)
        noises = np.linspace(-width / 2, width / 2, 301)
        coarse = [[log_mass(a, b) for b in np.exp(noises[::10])] for a in np.exp(drifts[::15])]
        fine = RectBivariateSpline(drifts[::15], noises[::10], coarse)(drifts, noises)
        rows, columns = np.unravel_index(pick(rng, fine), fine.shape)
        drift, noise = np.exp(drifts[rows, None]), np.exp(noises[columns, None])

        ratio = noises[columns] - drifts[rows]
        knots = np.linspace(ratio.min(), ratio.max(), 60)
        share = 1 / (1 + stiffness * np.exp(2 * knots[:, None]))
        back = norm * np.sin(np.outer(angle, scored(length) + 1))
        mean = CubicSpline(knots, (share * rotated) @ back)(ratio)
        sd = noise * CubicSpline(knots, np.sqrt(share @ back**2))(ratio)
        return {"drift": drift, "noise": noise, "level": rng.normal(mean, sd)}

    return Problem(model, exact)
