"""Modes that a first climb misses, with exact draws and evidence from grids and conjugacy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

from .problem import normal, observe, scored_part, vector

DRAWS = 20_000
log_normal = stats.norm.logpdf


class Case(NamedTuple):
    model: Callable
    reference: dict
    log_evidence: float


class Sampler:
    """Exact draws. The evidence is the product of the masses that they are chosen from."""

    def __init__(self, seed):
        self.rng, self.log_evidence = np.random.default_rng([seed, 1]), 0.0

    def choose(self, log_mass):
        self.log_evidence += special.logsumexp(log_mass)
        return self.rng.choice(log_mass.size, DRAWS, p=special.softmax(log_mass.ravel()))

    def grid(self, log_joint, *edges):
        """A cell by the midpoint rule, then a uniform point in it."""
        widths = [np.diff(e) for e in edges]
        middles = np.ix_(*[(e[1:] + e[:-1]) / 2 for e in edges])
        log_mass = log_joint(*middles) + sum(np.log(w) for w in np.ix_(*widths))
        cells = zip(
            edges, widths, np.unravel_index(self.choose(log_mass), log_mass.shape), strict=True
        )
        return [e[i] + w[i] * self.rng.random(DRAWS) for e, w, i in cells]

    def effects(self, y, prior_sd, noise_sd):
        """x given y, where x ~ N(0, prior_sd) and y ~ N(x, noise_sd)."""
        shrink = prior_sd**2 / (prior_sd**2 + noise_sd**2)
        return self.rng.normal(shrink * y, np.sqrt(shrink) * noise_sd)

    def mvn(self, mean, precision):
        root = np.linalg.cholesky(precision).swapaxes(-1, -2)
        return mean + np.linalg.solve(root, self.rng.normal(size=(*mean.shape, 1)))[..., 0]

    def case(self, model, **draws):
        return Case(model, {site: scored_part(x) for site, x in draws.items()}, self.log_evidence)


def start(seed):
    """Separate streams, so that changing a grid leaves the data alone."""
    return np.random.default_rng([seed, 0]), Sampler(seed)


def regress(x, y, prior_sd, noise_sd):
    """Log evidence, posterior mean and precision of a batch of Gaussian regressions."""
    prior = np.eye(x.shape[-1]) / prior_sd[..., None] ** 2
    precision, shift = x.swapaxes(-1, -2) @ x / noise_sd**2 + prior, y @ x / noise_sd**2
    mean = (np.linalg.inv(precision) @ shift[..., None])[..., 0]
    log_det = np.linalg.slogdet(precision)[1] + 2 * np.log(prior_sd).sum(-1)
    log_z = log_normal(y, 0, noise_sd).sum() + 0.5 * ((shift * mean).sum(-1) - log_det)
    return log_z, mean, precision


def waves(frequency, t):
    angle = 2 * np.pi * frequency[:, None] * t
    return np.stack([np.cos(angle), np.sin(angle)], -1)


def period_amplitude_phase():
    """Nightly observations leave aliases of the true period."""
    rng, s = start(402)
    t = np.sort(rng.choice(40, 24, replace=False)) - 20 + rng.normal(0, 0.025, 24)
    y = rng.normal(1.4 * np.cos(2 * np.pi * t / 3.7 - 2), 0.6)
    times, data = torch.tensor(t), torch.tensor(y)

    def model():
        period = pyro.sample("period", dist.Uniform(1.1, 10.0))
        amplitude = pyro.sample("amplitude", dist.Weibull(1.5 * 2**0.5, 2.0))
        phase = pyro.sample("phase", dist.Uniform(0.0, 2 * torch.pi))
        mean = amplitude * torch.cos(2 * torch.pi * times / period - phase)
        observe(dist.Normal(mean, 0.6), data, "data")

    # A Rayleigh amplitude and a uniform phase are two normal coefficients in polar form.
    def fit(period):
        return regress(waves(1 / period, t), y, np.full(2, 1.5), 0.6)

    (period,) = s.grid(lambda p: fit(p)[0] - np.log(8.9), 1 / np.linspace(1 / 1.1, 0.1, 20_001))
    a, b = s.mvn(*fit(period)[1:]).T
    phase = np.arctan2(b, a) % (2 * np.pi)
    return s.case(model, period=period, amplitude=np.hypot(a, b), phase=phase)


def frequency_on_random_walk():
    rng, s = start(403)
    t = np.arange(160.0)
    y = rng.normal(rng.normal(0, 0.15, 160).cumsum() + 0.6 * np.cos(2 * np.pi * 0.173 * t + 1), 0.5)
    times, data = torch.tensor(t), torch.tensor(y)

    def model():
        f = pyro.sample("frequency", dist.Uniform(0.02, 0.45))
        c, steps = normal("coefficients", 1.0, 2), normal("steps", 0.15, 160)
        angle = 2 * torch.pi * f * times
        mean = steps.cumsum(-1) + c[0] * angle.cos() + c[1] * angle.sin()
        pyro.sample("y", dist.Normal(mean, 0.5).to_event(1), obs=data)

    left, singular, right = np.linalg.svd(np.tri(160))
    sd = np.hypot(0.15 * singular, 0.5)

    def fit(f):
        x = np.tensordot(waves(f, t), left / sd, (1, 0)).swapaxes(-1, -2)
        return regress(x, y @ left / sd, np.ones(2), 1.0)

    # The coarse cells outside the peak hold next to no mass.
    spans = (0.02, 0.169, 1200), (0.17, 0.176, 600), (0.177, 0.45, 2200)
    edges = np.concatenate([np.linspace(*span) for span in spans])
    (f,) = s.grid(lambda f: fit(f)[0] - np.log(sd).sum() - np.log(0.43), edges)
    c = s.mvn(*fit(f)[1:])
    rest = y - (waves(f, t) @ c[..., None])[..., 0]
    steps = s.effects(rest @ left / singular, 0.15, 0.5 / singular) @ right
    return s.case(model, frequency=f, coefficients=c, steps=steps)


def mixture_three_named_enumerated():
    rng, s = start(206)
    y, shares = rng.normal(np.repeat([-4.0, 0.3, 4.0], [11, 9, 7]), 1), [0.4, 0.33, 0.27]
    data, weights = torch.tensor(y), torch.tensor(shares)

    def model():
        means = torch.stack([pyro.sample(f"mean_{k}", dist.Normal(0.0, 5.0)) for k in range(3)])
        with pyro.plate("data", len(y)):
            z = pyro.sample("z", dist.Categorical(weights), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(means[z], 1.0), obs=data)

    def log_joint(*means):
        # One logarithm in all keeps the grid fast; only cells without mass underflow.
        product = 1.0
        for value in y:
            product *= sum(w * stats.norm.pdf(value, m) for w, m in zip(shares, means, strict=True))
        return np.log(np.maximum(product, 1e-300)) + sum(log_normal(m, 0, 5) for m in means)

    means = s.grid(log_joint, *[np.linspace(-6.2, 6.2, 171)] * 3)
    return s.case(model, **{f"mean_{k}": m for k, m in enumerate(means)})


def factor_two_blocks():
    """Each block's sign flips on its own."""
    rng, s = start(103)
    y = rng.normal(rng.normal(size=(90, 2, 1)) * [[1.2, 0.7], [0.9, -1.0]], 0.5)
    data = torch.tensor(y)

    def model():
        w = normal("loadings", 1.0, 2, 2)
        with pyro.plate("people", 90):
            z = normal("traits", 1.0, 2)
            pyro.sample("y", dist.Normal(z[..., None] * w, 0.5).to_event(2), obs=data)

    def block(y):
        def log_joint(a, b):
            precision, scatter = 1 + 4 * (a**2 + b**2), 16 * y.T @ y
            quadratic = scatter[0, 0] * a**2 + 2 * scatter[0, 1] * a * b + scatter[1, 1] * b**2
            rest = log_normal(a) + log_normal(b) + log_normal(y, 0, 0.5).sum()
            return rest + 0.5 * (quadratic / precision - len(y) * np.log(precision))

        w = np.stack(s.grid(log_joint, *[np.linspace(-2.4, 2.4, 801)] * 2), 1)
        precision = 1 + 4 * (w**2).sum(1, keepdims=True)
        return w, s.rng.normal(4 * w @ y.T / precision, precision**-0.5)

    w, z = zip(block(y[:, 0]), block(y[:, 1]), strict=True)
    return s.case(model, loadings=np.stack(w, 1), traits=np.stack(z, 2))


def group_mean_two_modes():
    """A sceptical, heavy-tailed prior on the mean of sixty centred effects."""
    rng, s = start(502)
    y = 1.2 + 1.8 * stats.zscore(rng.normal(size=60))
    data = torch.tensor(y)

    def model():
        mu = pyro.sample("mu", dist.StudentT(4.0, 0.0, 0.04))
        tau = pyro.sample("tau", dist.LogNormal(0.4, 0.2))
        with pyro.plate("groups", 60):
            theta = pyro.sample("theta", dist.Normal(mu, tau))
            pyro.sample("y", dist.Normal(theta, 1.0), obs=data)

    def log_joint(mu, tau):
        prior = stats.t.logpdf(mu, 4, 0, 0.04) + stats.lognorm.logpdf(tau, 0.2, scale=np.exp(0.4))
        return prior + sum(log_normal(v, mu, np.hypot(tau, 1)) for v in y)

    stretched = 0.1 * np.sinh(np.linspace(-1, 1, 800) * np.arcsinh(30))
    mu, tau = s.grid(log_joint, stretched, np.linspace(0.7, 3.4, 200))
    theta = mu[:, None] + s.effects(y - mu[:, None], tau[:, None], 1.0)
    return s.case(model, mu=mu, tau=tau, theta=theta)


def spike_slab_regression():
    """Either of two nearly collinear predictors can carry the effect."""
    rng, s = start(605)
    x = rng.normal(size=(50, 8))
    x[:, 1] = 0.99 * x[:, 0] + 0.14 * x[:, 1]
    y = rng.normal(x @ [0.7, 0.7, 0, 0, -0.45, 0, 0, 0.9])
    inputs, data = torch.tensor(x), torch.tensor(y)

    def model():
        shares, scales = torch.tensor([0.75, 0.25]), torch.tensor([0.03, 1.5])
        prior = dist.MixtureSameFamily(dist.Categorical(shares), dist.Normal(0.0, scales))
        observe(dist.Normal(inputs @ vector("beta", prior, 8), 1.0), data, "data")

    included = (np.arange(256)[:, None] >> np.arange(8)) & 1
    log_z, mean, precision = regress(x, y, np.where(included, 1.5, 0.03), 1.0)
    chosen = s.choose(log_z + np.log(np.where(included, 0.25, 0.75)).sum(1))
    return s.case(model, beta=s.mvn(mean[chosen], precision[chosen]))


CASES = {
    case.__name__: case
    for case in (
        period_amplitude_phase,
        frequency_on_random_walk,
        mixture_three_named_enumerated,
        factor_two_blocks,
        group_mean_two_modes,
        spike_slab_regression,
    )
}
