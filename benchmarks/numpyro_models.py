"""NumPyro twins of the models in posteriors.py. check_twins.py tests that they agree."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
import torch
from numpyro.distributions import constraints

from benchmarks.posteriors import Data, Model

numpyro.enable_x64()


def flat(name: str, support: constraints.Constraint, *shape: int) -> Any:
    return numpyro.sample(name, dist.ImproperUniform(support, (), shape))


def observe(fn: dist.Distribution, y: jax.Array) -> None:
    with numpyro.plate("rows", len(y)):
        numpyro.sample("y", fn, obs=y)


def regression(y: jax.Array, *columns: jax.Array, sigma_prior: Any = None) -> Model:
    design = jnp.stack([jnp.ones_like(y), *columns], axis=-1)

    def model() -> None:
        beta = flat("beta", constraints.real, design.shape[-1])
        if sigma_prior is None:
            sigma = flat("sigma", constraints.positive)
        else:
            sigma = numpyro.sample("sigma", sigma_prior)
        observe(dist.Normal(design @ beta, sigma), y)

    return model


def eight_schools(d: Data) -> Model:
    def model() -> None:
        mu = numpyro.sample("mu", dist.Normal(0.0, 5.0))
        tau = numpyro.sample("tau", dist.HalfCauchy(5.0))
        with numpyro.plate("schools", d["J"]):
            offset = numpyro.sample("offset", dist.Normal(0.0, 1.0))
            theta = numpyro.deterministic("theta", mu + tau * offset)
            numpyro.sample("y", dist.Normal(theta, d["sigma"]), obs=d["y"])

    return model


def kidscore(d: Data) -> Model:
    school, iq = d["mom_hs"], d["mom_iq"]
    return regression(d["kid_score"], school, iq, school * iq, sigma_prior=dist.HalfCauchy(2.5))


def earnings(d: Data) -> Model:
    return regression(d["earn"], d["height"])


def log_mesquite(d: Data) -> Model:
    sizes = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    return regression(jnp.log(d["weight"]), *(jnp.log(d[size]) for size in sizes), d["group"])


def correlated_regression(d: Data) -> Model:
    def model() -> None:
        beta = numpyro.sample("beta", dist.Normal(0.0, 10.0).expand([d["D"]]).to_event(1))
        sigma = numpyro.sample("sigma", dist.HalfNormal(10.0))
        observe(dist.Normal(d["X"] @ beta, sigma), d["y"])

    return model


def autoregression(d: Data) -> Model:
    order, y = d["K"], d["y"]
    lags = jnp.stack([y[order - k : len(y) - k] for k in range(1, order + 1)], axis=-1)

    def model() -> None:
        alpha = numpyro.sample("alpha", dist.Normal(0.0, 10.0))
        beta = numpyro.sample("beta", dist.Normal(0.0, 10.0).expand([order]).to_event(1))
        sigma = numpyro.sample("sigma", dist.HalfCauchy(2.5))
        observe(dist.Normal(alpha + lags @ beta, sigma), y[order:])

    return model


def garch(d: Data) -> Model:
    y = d["y"]
    first_variance = jnp.array([float(d["sigma1"]) ** 2])

    def model() -> None:
        mu = flat("mu", constraints.real)
        alpha0 = flat("alpha0", constraints.positive)
        alpha1 = flat("alpha1", constraints.unit_interval)
        # Flat too. NumPyro misses a moving bound inside ImproperUniform and returns wrong draws.
        beta1 = numpyro.sample("beta1", dist.Uniform(0.0, 1 - alpha1))
        numpyro.factor("beta1_flat", jnp.log1p(-alpha1))
        shocks = jnp.concatenate([first_variance, alpha0 + alpha1 * (y[:-1] - mu) ** 2])
        # A scan, which is how a JAX user writes a recurrence.
        _, variance = jax.lax.scan(lambda last, shock: (beta1 * last + shock,) * 2, 0.0, shocks)
        observe(dist.Normal(mu, jnp.sqrt(variance)), y)

    return model


def kernel_factor(x: jax.Array, alpha: Any, rho: Any, nugget: Any) -> jax.Array:
    kernel = alpha**2 * jnp.exp(-0.5 * ((x[:, None] - x) / rho) ** 2)
    return jnp.linalg.cholesky(kernel + nugget * jnp.eye(len(x)))


def gp_regression(d: Data) -> Model:
    def model() -> None:
        rho = numpyro.sample("rho", dist.Gamma(25.0, 4.0))
        alpha = numpyro.sample("alpha", dist.HalfNormal(2.0))
        sigma = numpyro.sample("sigma", dist.HalfNormal(1.0))
        factor = kernel_factor(d["x"], alpha, rho, sigma)
        numpyro.sample("y", dist.MultivariateNormal(0.0, scale_tril=factor), obs=d["y"])

    return model


def gp_poisson(d: Data) -> Model:
    counts = d["k"].astype(int)

    def model() -> None:
        rho = numpyro.sample("rho", dist.Gamma(25.0, 4.0))
        alpha = numpyro.sample("alpha", dist.HalfNormal(2.0))
        white = numpyro.sample("white", dist.Normal(0.0, 1.0).expand([d["N"]]).to_event(1))
        f = numpyro.deterministic("f", kernel_factor(d["x"], alpha, rho, 1e-10) @ white)
        observe(dist.Poisson(jnp.exp(f)), counts)

    return model


def gaussian_mixture(d: Data) -> Model:
    def model() -> None:
        mu = flat("mu", constraints.ordered_vector, 2)
        numpyro.factor("mu_prior", dist.Normal(0.0, 2.0).log_prob(mu).sum())
        sigma = numpyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
        theta = numpyro.sample("theta", dist.Beta(5.0, 5.0))
        weights = dist.Categorical(jnp.stack([theta, 1 - theta]))
        observe(dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), d["y"])

    return model


def diamonds(d: Data) -> Model:
    design = d["X"][:, 1:] - d["X"][:, 1:].mean(0)

    def model() -> None:
        b = numpyro.sample("b", dist.Normal(0.0, 1.0).expand([design.shape[1]]).to_event(1))
        intercept = numpyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
        sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
        observe(dist.Normal(intercept + design @ b, sigma), d["Y"])

    return model


def tree_counts(d: Data) -> Model:
    powers = jnp.stack([d["elevation"] ** power for power in range(3)])
    counts = d["trees"].astype(int)

    def model() -> None:
        tau = numpyro.sample("tau", dist.Gamma(1.0, 1.0))
        beta = numpyro.sample("beta", dist.Normal(jnp.zeros(3), jnp.sqrt(tau)).to_event(1))
        observe(dist.Poisson(jnp.exp(beta @ powers)), counts)

    return model


TWINS: dict[str, Callable[[Data], Model]] = {
    "eight_schools": eight_schools,
    "kidscore": kidscore,
    "earnings": earnings,
    "log_mesquite": log_mesquite,
    "sblrc": correlated_regression,
    "arK": autoregression,
    "garch11": garch,
    "gp_regr": gp_regression,
    "gp_pois_regr": gp_poisson,
    "gauss_mix": gaussian_mixture,
    "diamonds": diamonds,
    "rain_forest": tree_counts,
}


def to_jax(values: Data) -> Data:
    return {k: jnp.asarray(v.numpy()) if torch.is_tensor(v) else v for k, v in values.items()}


def twin(problem: str, data: Data) -> Model:
    """The NumPyro model of a problem, bound to the Pyro model's data."""
    return TWINS[problem](to_jax(data))
