"""Twelve posteriors with long-run reference draws, and the one accuracy score used everywhere.

    sources = Sources(Path("posteriordb"), Path("rain_forest_jags.csv"))
    model = PROBLEMS["garch11"](sources.data("garch11"))  # model() takes no arguments
    error(draws, sources.reference("garch11"))            # draws: {site: array[draw, ...]}

The models are written as a Pyro user would write them, with no care for any one inference method.
Data and reference draws come from stan-dev/posteriordb, in its own layout. The rain forest's
reference is the JAGS run of shaobohan/VariationalGaussianCopula, as a CSV file with the columns
beta0, beta1, beta2 and tau.
"""

import json
import re
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from pyro_vgc.experiments import rain_forest

Data = dict[str, Any]
Model = Callable[[], None]


class Flat(dist.ImproperUniform):
    """An improper flat prior that can give a starting value, which Pyro's own methods need."""

    def sample(self, sample_shape: Any = ()) -> torch.Tensor:
        transform = torch.distributions.biject_to(self.support)
        return transform(torch.randn(transform.inverse_shape(self.shape(torch.Size(sample_shape)))))


def flat(name: str, support: constraints.Constraint, *shape: int) -> torch.Tensor:
    return pyro.sample(name, Flat(support, (), shape))


def regression(y: torch.Tensor, *columns: torch.Tensor, sigma_prior: Any = None) -> Model:
    """Linear regression with an intercept and flat priors on the coefficients."""
    design = torch.stack([torch.ones_like(y), *columns], dim=-1)

    def model() -> None:
        beta = flat("beta", constraints.real, design.shape[-1])
        if sigma_prior is None:
            sigma = flat("sigma", constraints.positive)
        else:
            sigma = pyro.sample("sigma", sigma_prior)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(design @ beta, sigma), obs=y)

    return model


def eight_schools(d: Data) -> Model:
    def model() -> None:
        mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
        tau = pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("schools", d["J"]):
            offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
            theta = pyro.deterministic("theta", mu + tau * offset, event_dim=0)
            pyro.sample("y", dist.Normal(theta, d["sigma"]), obs=d["y"])

    return model


def kidscore(d: Data) -> Model:
    school, iq = d["mom_hs"], d["mom_iq"]
    return regression(d["kid_score"], school, iq, school * iq, sigma_prior=dist.HalfCauchy(2.5))


def earnings(d: Data) -> Model:
    return regression(d["earn"], d["height"])


def log_mesquite(d: Data) -> Model:
    sizes = ["diam1", "diam2", "canopy_height", "total_height", "density"]
    return regression(d["weight"].log(), *(d[size].log() for size in sizes), d["group"])


def correlated_regression(d: Data) -> Model:
    def model() -> None:
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([d["D"]]).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfNormal(10.0))
        with pyro.plate("rows", d["N"]):
            pyro.sample("y", dist.Normal(d["X"] @ beta, sigma), obs=d["y"])

    return model


def autoregression(d: Data) -> Model:
    order, y = d["K"], d["y"]
    lags = torch.stack([y[order - k : len(y) - k] for k in range(1, order + 1)], dim=-1)

    def model() -> None:
        alpha = pyro.sample("alpha", dist.Normal(0.0, 10.0))
        beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([order]).to_event(1))
        sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
        with pyro.plate("time", len(lags)):
            pyro.sample("y", dist.Normal(alpha + lags @ beta, sigma), obs=y[order:])

    return model


def linear_recurrence(rate: torch.Tensor, inputs: torch.Tensor) -> torch.Tensor:
    """s[t] = rate * s[t - 1] + inputs[t], by doubling."""
    state, gap = inputs, 1
    while gap < len(inputs):
        state = torch.cat([state[:gap], state[gap:] + rate * state[:-gap]])
        rate, gap = rate * rate, 2 * gap
    return state


def garch(d: Data) -> Model:
    y = d["y"]
    first_variance = torch.tensor([float(d["sigma1"]) ** 2])

    def model() -> None:
        mu = flat("mu", constraints.real)
        alpha0 = flat("alpha0", constraints.positive)
        alpha1 = flat("alpha1", constraints.unit_interval)
        beta1 = flat("beta1", constraints.interval(0.0, 1 - alpha1))  # depends on a latent
        shocks = torch.cat([first_variance, alpha0 + alpha1 * (y[:-1] - mu) ** 2])
        with pyro.plate("time", len(y)):
            pyro.sample("y", dist.Normal(mu, linear_recurrence(beta1, shocks).sqrt()), obs=y)

    return model


def kernel_factor(x: torch.Tensor, alpha: Any, rho: Any, nugget: Any) -> torch.Tensor:
    """Cholesky factor of a squared-exponential kernel matrix."""
    kernel = alpha**2 * torch.exp(-0.5 * ((x[:, None] - x) / rho) ** 2)
    return torch.linalg.cholesky(kernel + nugget * torch.eye(len(x)))


def gp_regression(d: Data) -> Model:
    def model() -> None:
        rho = pyro.sample("rho", dist.Gamma(25.0, 4.0))
        alpha = pyro.sample("alpha", dist.HalfNormal(2.0))
        sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
        factor = kernel_factor(d["x"], alpha, rho, sigma)
        pyro.sample(
            "y", dist.MultivariateNormal(torch.zeros(d["N"]), scale_tril=factor), obs=d["y"]
        )

    return model


def gp_poisson(d: Data) -> Model:
    def model() -> None:
        rho = pyro.sample("rho", dist.Gamma(25.0, 4.0))
        alpha = pyro.sample("alpha", dist.HalfNormal(2.0))
        white = pyro.sample("white", dist.Normal(0.0, 1.0).expand([d["N"]]).to_event(1))
        f = pyro.deterministic("f", kernel_factor(d["x"], alpha, rho, 1e-10) @ white)
        pyro.sample("k", dist.Poisson(f.exp()).to_event(1), obs=d["k"])

    return model


def gaussian_mixture(d: Data) -> Model:
    def model() -> None:
        mu = flat("mu", constraints.ordered_vector, 2)
        pyro.factor("mu_prior", dist.Normal(0.0, 2.0).log_prob(mu).sum())
        sigma = pyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
        theta = pyro.sample("theta", dist.Beta(5.0, 5.0))
        weights = dist.Categorical(torch.stack([theta, 1 - theta]))
        with pyro.plate("rows", d["N"]):
            pyro.sample("y", dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), obs=d["y"])

    return model


def diamonds(d: Data) -> Model:
    design = d["X"][:, 1:] - d["X"][:, 1:].mean(0)

    def model() -> None:
        b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([design.shape[1]]).to_event(1))
        intercept = pyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
        sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
        with pyro.plate("rows", d["N"]):
            pyro.sample("y", dist.Normal(intercept + design @ b, sigma), obs=d["Y"])

    return model


def tree_counts(d: Data) -> Model:
    return lambda: rain_forest.model(d["elevation"], d["trees"])


PROBLEMS: dict[str, Callable[[Data], Model]] = {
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

# posteriordb names a posterior "data-model".
POSTERIORDB_NAMES = {
    "eight_schools": "eight_schools-eight_schools_noncentered",
    "kidscore": "kidiq-kidscore_interaction",
    "earnings": "earnings-earn_height",
    "log_mesquite": "mesquite-logmesquite",
    "sblrc": "sblrc-blr",
    "arK": "arK-arK",
    "garch11": "garch-garch11",
    "gp_regr": "gp_pois_regr-gp_regr",
    "gp_pois_regr": "gp_pois_regr-gp_pois_regr",
    "gauss_mix": "low_dim_gauss_mix-low_dim_gauss_mix",
    "diamonds": "diamonds-diamonds",
}


def read_zipped_json(path: Path) -> Any:
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def read_reference(path: Path) -> dict[str, np.ndarray]:
    """Reference draws as {site: array[draw, element]}, all chains joined."""
    chains = read_zipped_json(path)
    columns: dict[str, list[np.ndarray]] = {}
    for label in chains[0]:
        draws = np.concatenate([chain[label] for chain in chains])
        columns.setdefault(re.sub(r"\[.*", "", label), []).append(draws)
    return {site: np.stack(parts, axis=-1) for site, parts in columns.items()}


@dataclass(frozen=True)
class Sources:
    """Where the data and the reference draws are."""

    posteriordb: Path
    rain_forest_draws: Path

    def data(self, problem: str) -> Data:
        """A problem's data, with arrays as tensors of the default dtype."""
        if problem == "rain_forest":
            return dict(zip(["elevation", "trees"], rain_forest.load_data(), strict=True))
        name = POSTERIORDB_NAMES[problem].split("-")[0]
        raw = read_zipped_json(self.posteriordb / "data/data" / f"{name}.json.zip")
        dtype = torch.get_default_dtype()
        return {
            k: torch.tensor(v, dtype=dtype) if isinstance(v, list) else v for k, v in raw.items()
        }

    def reference_path(self, problem: str) -> Path:
        if problem == "rain_forest":
            return self.rain_forest_draws
        folder = self.posteriordb / "reference_posteriors/draws/draws"
        return folder / f"{POSTERIORDB_NAMES[problem]}.json.zip"

    def reference(self, problem: str) -> dict[str, np.ndarray]:
        """A problem's reference draws as {site: array[draw, element]}."""
        if problem != "rain_forest":
            return read_reference(self.reference_path(problem))
        table = np.genfromtxt(self.reference_path(problem), delimiter=",", names=True)
        beta = np.stack([table[f"beta{j}"] for j in range(3)], axis=-1)
        return {"beta": beta, "tau": table["tau"][:, None]}


def error(draws: Mapping[str, Any], reference: Mapping[str, np.ndarray]) -> float:
    """The worst margin's 1-Wasserstein distance to the reference, in reference sds.

    4,000 exact independent draws score 0.02 to 0.05; a margin shifted by 0.1 sd scores 0.1.
    """
    levels = (np.arange(1000) + 0.5) / 1000
    distances = []
    for site, truth in reference.items():
        found = np.asarray(draws[site], dtype=float).reshape(-1, truth.shape[1])
        gaps = np.abs(np.quantile(found, levels, axis=0) - np.quantile(truth, levels, axis=0))
        distances.append(gaps.mean(0) / truth.std(0))
    return float(np.nan_to_num(np.concatenate(distances), nan=np.inf).max())
