"""Twelve posteriors with published reference draws.

The models are written as a user would write them, with no care for any one inference method.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pyro_vgc.experiments import rain_forest

from ..backend import Backend, Data
from ..problem import Problem, Published
from ..sources import JAGS


def eight_schools(b: Backend, d: Data) -> None:
    mu, tau = b.normal("mu", 5.0), b.ppl.sample("tau", b.dist.HalfCauchy(5.0))
    with b.ppl.plate("schools", d["J"]):
        offset = b.ppl.sample("offset", b.dist.Normal(0.0, 1.0))
        theta = b.record_in_plate("theta", mu + tau * offset)
        b.ppl.sample("y", b.dist.Normal(theta, d["sigma"]), obs=d["y"])


def flat_regression(b: Backend, d: Data) -> None:
    beta, sigma = b.flat("beta", d["X"].shape[1]), b.flat("sigma", support="positive")
    b.observe(b.dist.Normal(d["X"] @ beta, sigma), d["y"])


def kidscore(b: Backend, d: Data) -> None:
    beta, sigma = b.flat("beta", d["X"].shape[1]), b.ppl.sample("sigma", b.dist.HalfCauchy(2.5))
    b.observe(b.dist.Normal(d["X"] @ beta, sigma), d["y"])


def correlated_regression(b: Backend, d: Data) -> None:
    beta, sigma = b.normal("beta", 10.0, d["D"]), b.scale("sigma", 10.0)
    b.observe(b.dist.Normal(d["X"] @ beta, sigma), d["y"])


def autoregression(b: Backend, d: Data) -> None:
    alpha, beta = b.normal("alpha", 10.0), b.normal("beta", 10.0, d["X"].shape[1])
    sigma = b.ppl.sample("sigma", b.dist.HalfCauchy(2.5))
    b.observe(b.dist.Normal(alpha + d["X"] @ beta, sigma), d["y"])


def garch(b: Backend, d: Data) -> None:
    mu, alpha0 = b.flat("mu"), b.flat("alpha0", support="positive")
    alpha1 = b.flat("alpha1", support="unit_interval")
    beta1 = b.flat_below("beta1", 1 - alpha1)
    shocks = b.xp.concatenate([d["first_variance"], alpha0 + alpha1 * (d["y"][:-1] - mu) ** 2])
    b.observe(b.dist.Normal(mu, b.xp.sqrt(b.recurrence(beta1, shocks))), d["y"])


def kernel_factor(b: Backend, x: Any, alpha: Any, rho: Any, nugget: Any) -> Any:
    """Cholesky factor of a squared-exponential kernel matrix."""
    kernel = alpha**2 * b.xp.exp(-0.5 * ((x[:, None] - x) / rho) ** 2)
    return b.xp.linalg.cholesky(kernel + nugget * b.xp.eye(len(x)))


def gp_regression(b: Backend, d: Data) -> None:
    rho, alpha = b.ppl.sample("rho", b.dist.Gamma(25.0, 4.0)), b.scale("alpha", 2.0)
    factor = kernel_factor(b, d["x"], alpha, rho, b.scale("sigma", 1.0))
    b.ppl.sample("y", b.dist.MultivariateNormal(b.xp.zeros(d["N"]), scale_tril=factor), obs=d["y"])


def gp_poisson(b: Backend, d: Data) -> None:
    rho, alpha = b.ppl.sample("rho", b.dist.Gamma(25.0, 4.0)), b.scale("alpha", 2.0)
    white = b.normal("white", 1.0, d["N"])
    f = b.ppl.deterministic("f", kernel_factor(b, d["x"], alpha, rho, 1e-10) @ white)
    b.ppl.sample("k", b.dist.Poisson(b.xp.exp(f)).to_event(1), obs=d["k"])


def gaussian_mixture(b: Backend, d: Data) -> None:
    mu = b.flat("mu", 2, support="ordered_vector")
    b.ppl.factor("mu_prior", b.dist.Normal(0.0, 2.0).log_prob(mu).sum())
    sigma = b.vector("sigma", b.dist.HalfNormal(2.0), 2)
    theta = b.ppl.sample("theta", b.dist.Beta(5.0, 5.0))
    weights = b.dist.Categorical(b.xp.stack([theta, 1 - theta]))
    b.observe(b.dist.MixtureSameFamily(weights, b.dist.Normal(mu, sigma)), d["y"])


def diamonds(b: Backend, d: Data) -> None:
    slopes = b.normal("b", 1.0, d["X"].shape[1])
    intercept = b.ppl.sample("Intercept", b.dist.StudentT(3.0, 8.0, 10.0))
    sigma = b.ppl.sample("sigma", b.dist.FoldedDistribution(b.dist.StudentT(3.0, 0.0, 10.0)))
    b.observe(b.dist.Normal(intercept + d["X"] @ slopes, sigma), d["y"])


def tree_counts(b: Backend, d: Data) -> None:
    """The density of `rain_forest.model`."""
    tau, u = b.ppl.sample("tau", b.dist.Gamma(1.0, 1.0)), d["elevation"]
    beta = b.ppl.sample("beta", b.dist.Normal(b.xp.zeros(3), b.xp.sqrt(tau)).to_event(1))
    powers = b.xp.stack([b.xp.ones_like(u), u, u**2])
    b.observe(b.dist.Poisson(b.xp.exp(beta @ powers)), d["trees"])


def with_intercept(y: np.ndarray, *columns: np.ndarray) -> Data:
    return {"X": np.stack([np.ones_like(y), *columns], 1), "y": y}


def children(d: Data) -> Data:
    return with_intercept(d["kid_score"], d["mom_hs"], d["mom_iq"], d["mom_hs"] * d["mom_iq"])


def earners(d: Data) -> Data:
    return with_intercept(d["earn"], d["height"])


def bushes(d: Data) -> Data:
    sizes = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    return with_intercept(np.log(d["weight"]), *(np.log(d[size]) for size in sizes), d["group"])


def lagged(d: Data) -> Data:
    order, y = d["K"], d["y"]
    return {"X": np.stack([y[order - k : -k] for k in range(1, order + 1)], 1), "y": y[order:]}


def returns(d: Data) -> Data:
    return {**d, "first_variance": np.array([float(d["sigma1"]) ** 2])}


def prices(d: Data) -> Data:
    return {"X": d["X"][:, 1:] - d["X"][:, 1:].mean(0), "y": d["Y"]}


def cells() -> Data:
    elevation, trees = rain_forest.load_data()
    return {"elevation": elevation.numpy(), "trees": trees.numpy()}


def posterior(name: str, model: Any, derive: Callable[[Data], Data] = dict) -> Problem:
    """posteriordb names a posterior "data-model"."""

    def data(d: Data) -> Data:
        return derive({k: v * 1.0 if isinstance(v, np.ndarray) else v for k, v in d.items()})

    return Problem(model, data, Published(name), file=name.split("-")[0])


PROBLEMS = {
    "eight_schools": posterior("eight_schools-eight_schools_noncentered", eight_schools),
    "kidscore": posterior("kidiq-kidscore_interaction", kidscore, children),
    "earnings": posterior("earnings-earn_height", flat_regression, earners),
    "log_mesquite": posterior("mesquite-logmesquite", flat_regression, bushes),
    "sblrc": posterior("sblrc-blr", correlated_regression),
    "arK": posterior("arK-arK", autoregression, lagged),
    "garch11": posterior("garch-garch11", garch, returns),
    "gp_regr": posterior("gp_pois_regr-gp_regr", gp_regression),
    "gp_pois_regr": posterior("gp_pois_regr-gp_pois_regr", gp_poisson),
    "gauss_mix": posterior("low_dim_gauss_mix-low_dim_gauss_mix", gaussian_mixture),
    "diamonds": posterior("diamonds-diamonds", diamonds, prices),
    "rain_forest": Problem(tree_counts, cells, Published(JAGS)),
}
