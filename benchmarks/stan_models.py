"""Twins of the benchmark's models in Stan: each gives its code and its data."""

from collections.abc import Callable

import torch

from benchmarks.posteriors import Data

Twin = tuple[str, Data]


def linear(y: torch.Tensor, *columns: torch.Tensor, priors: str = "") -> Twin:
    code = f"""
data {{ int N; int K; matrix[N, K] X; vector[N] y; }}
parameters {{ vector[K] beta; real<lower=0> sigma; }}
model {{ {priors} y ~ normal_id_glm(X, 0, beta, sigma); }}
"""
    return code, {"N": len(y), "K": len(columns), "X": torch.stack(columns, -1), "y": y}


def eight_schools(d: Data) -> Twin:
    code = """
data { int J; vector[J] y; vector[J] sigma; }
parameters { real mu; real<lower=0> tau; vector[J] z; }
transformed parameters { vector[J] theta = mu + tau * z; }
model { mu ~ normal(0, 5); tau ~ cauchy(0, 5); z ~ std_normal(); y ~ normal(theta, sigma); }
"""
    return code, d


def kidscore(d: Data) -> Twin:
    school, iq = d["mom_hs"], d["mom_iq"]
    columns = torch.ones_like(iq), school, iq, school * iq
    return linear(d["kid_score"], *columns, priors="sigma ~ cauchy(0, 2.5);")


def earnings(d: Data) -> Twin:
    return linear(d["earn"], torch.ones_like(d["earn"]), d["height"])


def log_mesquite(d: Data) -> Twin:
    sizes = (d[n].log() for n in ("diam1", "diam2", "canopy_height", "total_height", "density"))
    return linear(d["weight"].log(), torch.ones_like(d["weight"]), *sizes, d["group"])


def correlated_regression(d: Data) -> Twin:
    return linear(d["y"], *d["X"].T, priors="beta ~ normal(0, 10); sigma ~ normal(0, 10);")


def autoregression(d: Data) -> Twin:
    code = """
data { int N; int K; matrix[N, K] lags; vector[N] y; }
parameters { real alpha; vector[K] beta; real<lower=0> sigma; }
model {
  alpha ~ normal(0, 10); beta ~ normal(0, 10); sigma ~ cauchy(0, 2.5);
  y ~ normal_id_glm(lags, alpha, beta, sigma);
}
"""
    order, y = d["K"], d["y"]
    lags = torch.stack([y[order - k : len(y) - k] for k in range(1, order + 1)], dim=-1)
    return code, {"N": len(lags), "K": order, "lags": lags, "y": y[order:]}


def garch(d: Data) -> Twin:
    code = """
data { int T; vector[T] y; real sigma1; }
parameters {
  real mu; real<lower=0> alpha0; real<lower=0, upper=1> alpha1;
  real<lower=0, upper=1 - alpha1> beta1;
}
model {
  vector[T] variance = append_row(square(sigma1), alpha0 + alpha1 * square(y[:T - 1] - mu));
  for (t in 2:T) variance[t] += beta1 * variance[t - 1];
  y ~ normal(mu, sqrt(variance));
}
"""
    return code, d


def gp_regression(d: Data) -> Twin:
    code = """
data { int N; array[N] real x; vector[N] y; }
parameters { real<lower=0> rho; real<lower=0> alpha; real<lower=0> sigma; }
model {
  rho ~ gamma(25, 4); alpha ~ normal(0, 2); sigma ~ std_normal();
  y ~ multi_normal(zeros_vector(N), add_diag(gp_exp_quad_cov(x, alpha, rho), sigma));
}
"""
    return code, d


TWINS: dict[str, Callable[[Data], Twin]] = {
    "eight_schools": eight_schools,
    "kidscore": kidscore,
    "earnings": earnings,
    "log_mesquite": log_mesquite,
    "sblrc": correlated_regression,
    "arK": autoregression,
    "garch11": garch,
    "gp_regr": gp_regression,
}
