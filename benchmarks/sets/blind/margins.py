"""Margins with two modes: spike-and-slab priors and prior-data conflict."""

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
    Real,
    Sampler,
    bits,
    log_lognormal,
    log_normal,
    log_student,
    regress,
    solved,
    start,
    stretched,
)


def _prior(
    share: torch.Tensor | float, spike: float, slab: torch.Tensor | float
) -> dist.MixtureSameFamily:
    share = torch.as_tensor(share)
    scales = torch.stack([torch.as_tensor(spike), torch.as_tensor(slab)])
    return dist.MixtureSameFamily(
        dist.Categorical(torch.stack([1 - share, share])), dist.Normal(0.0, scales)
    )


def _log_parts(x: Array, share: Real, spike: Real, slab: Real) -> tuple[Array, Array]:
    return np.log1p(-share) + log_normal(x, 0, spike), np.log(share) + log_normal(x, 0, slab)


def _log_fit(y: Array, share: Real, spike: float, slab: Real) -> Array:
    return np.logaddexp(*_log_parts(y, share, np.hypot(spike, 1), np.hypot(slab, 1))).sum(-1)


def _effects(s: Sampler, y: Array, share: Real, spike: float, slab: Real) -> Array:
    off, on = _log_parts(y, share, np.hypot(spike, 1), np.hypot(slab, 1))
    included = s.rng.random((DRAWS, len(y))) < special.expit(on - off)
    return s.effects(y, np.where(included, slab, spike), 1.0)


def _fixed(s: Sampler, y: Array, share: float, spike: float, slab: float) -> Problem:
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        with pyro.plate("effects", len(y)):
            theta = pyro.sample("theta", _prior(share, spike, slab))
            pyro.sample("y", dist.Normal(theta, 1.0), obs=data)

    s.log_evidence += _log_fit(y, share, spike, slab)
    return solved(model, s, {"theta": _effects(s, y, share, spike, slab)})


def spike_slab_5() -> Problem:
    rng, s = start(601)
    return _fixed(s, rng.normal([0, 2.5, -3, 0, 5], 1), 0.2, 0.05, 3.0)


def spike_slab_100() -> Problem:
    rng, s = start(602)
    return _fixed(s, rng.normal(rng.choice([0, 3, -3], 100, p=[0.86, 0.07, 0.07])), 0.1, 0.15, 4.0)


def spike_slab_shared_share() -> Problem:
    rng, s = start(603)
    y = rng.normal(rng.permutation(np.repeat([0, 3.2, -2.8], [23, 4, 3])))
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        share = pyro.sample("share", dist.Beta(1.0, 4.0))
        with pyro.plate("effects", len(y)):
            theta = pyro.sample("theta", _prior(share, 0.1, 3.0))
            pyro.sample("y", dist.Normal(theta, 1.0), obs=data)

    def log_joint(share: Array) -> Array:
        return _log_fit(y, share[:, None], 0.1, 3.0) + stats.beta.logpdf(share, 1, 4)

    (share,) = s.grid(log_joint, np.linspace(0, 1, 4001))
    return solved(model, s, {"share": share, "theta": _effects(s, y, share[:, None], 0.1, 3.0)})


def spike_slab_shared_scale() -> Problem:
    rng, s = start(604)
    y = rng.normal(rng.permutation(np.repeat([0, 4, -2.5], [51, 4, 5])))
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        slab = pyro.sample("slab", dist.LogNormal(1.0, 0.5))
        with pyro.plate("effects", len(y)):
            theta = pyro.sample("theta", _prior(0.15, 0.1, slab))
            pyro.sample("y", dist.Normal(theta, 1.0), obs=data)

    def log_joint(slab: Array) -> Array:
        return _log_fit(y, 0.15, 0.1, slab[:, None]) + log_lognormal(slab, 1, 0.5)

    (slab,) = s.grid(log_joint, np.geomspace(0.1, 50, 4001))
    return solved(model, s, {"slab": slab, "theta": _effects(s, y, 0.15, 0.1, slab[:, None])})


def spike_slab_regression() -> Problem:
    """Either of two nearly collinear predictors can carry the effect."""
    rng, s = start(605)
    x = rng.normal(size=(50, 8))
    x[:, 1] = 0.99 * x[:, 0] + 0.14 * x[:, 1]
    y = rng.normal(x @ [0.7, 0.7, 0, 0, -0.45, 0, 0, 0.9])
    inputs, data = torch.tensor(x), torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        beta = pyro.sample("beta", _prior(0.25, 0.03, 1.5).expand([8]).to_event(1))
        with pyro.plate("data", 50):
            pyro.sample("y", dist.Normal(inputs @ beta, 1.0), obs=data)

    included = bits(8)
    log_z, mean, precision = regress(x, y, np.where(included, 1.5, 0.03), 1.0)
    i = s.choose(log_z + np.log(np.where(included, 0.25, 0.75)).sum(1))
    beta = s.mvn(mean[i], precision[i])
    return solved(model, s, {"beta": beta})


def _conflict(s: Sampler, y: Array, prior_df: float, noise_df: float, noise: float) -> Problem:
    data = torch.tensor(y)

    def model(b: Backend, d: Data) -> None:
        with pyro.plate("effects", len(y)):
            theta = pyro.sample("theta", dist.StudentT(prior_df, 0.0, 1.0))
            pyro.sample("y", dist.StudentT(noise_df, theta, noise), obs=data)

    def draw(v: float) -> Array:
        def log_joint(x: Array) -> Array:
            return log_student(x, prior_df, 0, 1) + log_student(v, noise_df, x, noise)

        return s.grid(log_joint, stretched(v / 2, 15, 500, 10_001))[0]

    return solved(model, s, {"theta": np.stack([draw(v) for v in y], 1)})


def student_conflict_one() -> Problem:
    rng, s = start(606)
    return _conflict(s, rng.normal([25.0], 0.7), 4.0, 4.0, 0.7)


def student_conflict_20() -> Problem:
    rng, s = start(607)
    y = rng.normal(0, 1.4, 20)
    y[[4, 11, 17]] += [12, -16, 9]
    return _conflict(s, y, 3.0, 3.5, 1.0)


SOLVERS = (
    spike_slab_5,
    spike_slab_100,
    spike_slab_shared_share,
    spike_slab_shared_scale,
    spike_slab_regression,
    student_conflict_one,
    student_conflict_20,
)
