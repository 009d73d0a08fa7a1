"""Everyday single-mode posteriors: skewed, heavy-tailed, bounded and hierarchical."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

from ...backend import Backend, Data
from ...problem import Problem
from .exact import (
    DRAWS,
    Array,
    log_gamma,
    log_lognormal,
    log_normal,
    log_student,
    regress,
    solved,
    start,
    stretched,
)


def rare_event_rates() -> Problem:
    rng, s = start(801)
    exposure = rng.uniform(0.5, 4, 12)
    y = rng.poisson(0.4 * exposure)
    hours, data = torch.tensor(exposure), torch.tensor(y, dtype=torch.float64)

    def model(b: Backend, d: Data) -> None:
        with pyro.plate("units", 12):
            rate = pyro.sample("rate", dist.Gamma(0.5, 0.5))
            pyro.sample("y", dist.Poisson(rate * hours), obs=data)

    s.log_evidence += stats.nbinom.logpmf(y, 0.5, 0.5 / (0.5 + exposure)).sum()
    return solved(model, s, {"rate": s.gamma(0.5 + y, np.tile(0.5 + exposure, (DRAWS, 1)))})


def logistic_separated() -> Problem:
    rng, s = start(802)
    x = rng.normal(size=16)
    inputs, data = torch.tensor(x), torch.tensor(x > 0.2, dtype=torch.float64)

    def model(b: Backend, d: Data) -> None:
        intercept = pyro.sample("intercept", dist.Normal(0.0, 5.0))
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        with pyro.plate("data", 16):
            pyro.sample("y", dist.Bernoulli(logits=intercept + slope * inputs), obs=data)

    def log_joint(a: Array, b: Array) -> Array:
        fit = sum(special.log_expit(np.sign(v - 0.2) * (a + b * v)) for v in x)
        return fit + log_normal(a, 0, 5) + log_normal(b, 0, 10)

    a, b = s.grid(log_joint, np.linspace(-25, 20, 601), np.linspace(-3, 60, 601))
    return solved(model, s, {"intercept": a, "slope": b})


def regression_few_rows() -> Problem:
    """Seven rows leave Student t coefficients and an inverse gamma variance."""
    rng, s = start(803)
    x = np.column_stack([np.ones(7), rng.normal(1, 1, (7, 3))])
    y = rng.normal(x @ [1, -2, 0.5, 0], 1)
    inputs, data = torch.tensor(x), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        sigma = pyro.sample("variance", dist.InverseGamma(1.5, 1.0)).sqrt()
        beta = pyro.sample("beta", dist.Normal(0.0, 5 * sigma).expand([4]).to_event(1))
        with pyro.plate("data", 7):
            pyro.sample("y", dist.Normal(inputs @ beta, sigma), obs=data)

    _, mean, precision = regress(x, y, np.full(4, 5.0), 1.0)
    variance = s.inverse_gamma(5.0, np.full(DRAWS, 1 + (y @ y - mean @ precision @ mean) / 2))
    beta = s.mvn(np.tile(mean, (DRAWS, 1)), precision / variance[:, None, None])
    s.log_evidence += stats.multivariate_t.logpdf(y, shape=(np.eye(7) + 25 * x @ x.T) / 1.5, df=3)
    return solved(model, s, {"variance": variance, "beta": beta})


def robust_location() -> Problem:
    rng, s = start(804)
    y = 120 + 8 * rng.standard_t(2, 15)
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        loc = pyro.sample("loc", dist.Normal(100.0, 50.0))
        scale = pyro.sample("scale", dist.HalfCauchy(10.0))
        df = pyro.sample("df", dist.Gamma(2.0, 0.1))
        with pyro.plate("data", 15):
            pyro.sample("y", dist.StudentT(df, loc, scale), obs=data)

    def log_joint(loc: Array, scale: Array, df: Array) -> Array:
        spread = sum(np.log1p(((v - loc) / scale) ** 2 / df) for v in y)
        fit = 15 * log_student(0, df, 0, scale) - (df + 1) / 2 * spread
        prior = log_normal(loc, 100, 50) + stats.halfcauchy.logpdf(scale, 0, 10)
        return fit + prior + log_gamma(df, 2, 0.1)

    edges = (
        stretched(np.median(y), 4, 45, 130),
        np.geomspace(1, 70, 130),
        np.geomspace(0.3, 200, 110),
    )
    loc, scale, df = s.grid(log_joint, *edges)
    return solved(model, s, {"loc": loc, "scale": scale, "df": df})


def prevalence_imperfect_test() -> Problem:
    rng, s = start(805)
    y = int(rng.binomial(800, 0.025))

    def model(b: Backend, d: Data) -> None:
        p = pyro.sample("prevalence", dist.Beta(1.0, 1.0))
        false = pyro.sample("false_positive", dist.Beta(3.0, 150.0))
        rate = 0.85 * p + false * (1 - p)
        pyro.sample("y", dist.Binomial(800, rate), obs=torch.tensor(float(y)))

    def log_joint(p: Array, false: Array) -> Array:
        fit = stats.binom.logpmf(y, 800, 0.85 * p + false * (1 - p))
        return fit + stats.beta.logpdf(false, 3, 150)

    p, false = s.grid(log_joint, *[np.linspace(0, 0.09, 701)] * 2)
    return solved(model, s, {"prevalence": p, "false_positive": false})


def saturation_curve() -> Problem:
    """Doses below saturation leave a curved ridge."""
    rng, s = start(806)
    x = np.linspace(0.2, 3, 12)
    y = rng.normal(10 * x / (6 + x), 0.2)
    doses, data = torch.tensor(x), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        half = pyro.sample("half", dist.LogNormal(1.5, 1.0))
        top = pyro.sample("top", dist.Normal(0.0, 20.0))
        with pyro.plate("data", 12):
            pyro.sample("y", dist.Normal(top * doses / (half + doses), 0.2), obs=data)

    def fit(half: Array) -> tuple[Array, Array, Array]:
        return regress((x / (half[:, None] + x))[..., None], y, np.full(1, 20.0), 0.2)

    (half,) = s.grid(lambda h: fit(h)[0] + log_lognormal(h, 1.5, 1), np.geomspace(0.1, 200, 5001))
    return solved(model, s, {"half": half, "top": s.mvn(*fit(half)[1:])[:, 0]})


def meta_analysis_centred() -> Problem:
    rng, s = start(807)
    se = rng.uniform(0.15, 0.6, 12)
    y = rng.normal(0.3, np.hypot(se, 0.25))
    errors, data = torch.tensor(se), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        tau = pyro.sample("tau", dist.HalfNormal(0.5))
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("studies", 12):
            theta = pyro.sample("theta", dist.Normal(mu, tau))
            pyro.sample("y", dist.Normal(theta, errors), obs=data)

    def log_joint(tau: Array, mu: Array) -> Array:
        fit = sum(log_normal(v, mu, np.hypot(tau, e)) for v, e in zip(y, se, strict=True))
        return fit + stats.halfnorm.logpdf(tau, 0, 0.5) + log_normal(mu, 0, 1)

    tau, mu = s.grid(log_joint, np.linspace(0, 2.2, 801), stretched(0.3, 0.3, 2.5, 401))
    theta = mu[:, None] + s.effects(y - mu[:, None], tau[:, None], se)
    return solved(model, s, {"tau": tau, "mu": mu, "theta": theta})


def gamma_poisson_hierarchy() -> Problem:
    rng, s = start(808)
    exposure = rng.uniform(1, 10, 50)
    y = rng.poisson(rng.gamma(2, 0.5, 50) * exposure)
    hours, data = torch.tensor(exposure), torch.tensor(y, dtype=torch.float64)

    def model(b: Backend, d: Data) -> None:
        shape = pyro.sample("shape", dist.Exponential(0.5))
        inverse_scale = pyro.sample("inverse_scale", dist.Exponential(0.5))
        with pyro.plate("units", 50):
            rate = pyro.sample("rate", dist.Gamma(shape, inverse_scale))
            pyro.sample("y", dist.Poisson(rate * hours), obs=data)

    def log_joint(a: Array, b: Array) -> Array:
        fit = 0.0
        for k, e in zip(y, exposure, strict=True):
            ways = special.gammaln(a + k) - special.gammaln(a) - special.gammaln(k + 1)
            fit = fit + ways - a * np.log1p(e / b) - k * np.log1p(b / e)
        return fit + log_gamma(a, 1, 0.5) + log_gamma(b, 1, 0.5)

    a, b = s.grid(log_joint, *[np.geomspace(0.2, 25, 501)] * 2)
    rate = s.gamma(a[:, None] + y, b[:, None] + exposure)
    return solved(model, s, {"shape": a, "inverse_scale": b, "rate": rate})


SOLVERS = (
    rare_event_rates,
    logistic_separated,
    regression_few_rows,
    robust_location,
    prevalence_imperfect_test,
    saturation_curve,
    meta_analysis_centred,
    gamma_poisson_hierarchy,
)
