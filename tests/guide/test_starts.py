"""Starts that break other guides. Each is judged before any SVI step, against an exact answer."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import (
    init_to_feasible,
    init_to_mean,
    init_to_median,
    init_to_sample,
    init_to_uniform,
    init_to_value,
)

from pyro_vgc import AutoGaussianCopulaBP


def linear(design, y, prior_scale, noise):
    """A regression with known noise, and its exact posterior mean and covariance."""

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, prior_scale).to_event(1))
        pyro.sample("y", dist.Normal(design @ beta, noise).to_event(1), obs=y)

    x = design.double() / noise
    covariance = torch.linalg.inv(x.T @ x + prior_scale.double().pow(-2).diag())
    return model, covariance @ x.T @ y.double() / noise, covariance


def vague_prior():
    return linear(torch.ones(1000, 1), 300 + 0.1 * torch.randn(1000), torch.tensor([1e3]), 0.1)


def uncentred():
    x = torch.arange(2000.0, 2007.0)
    return linear(
        torch.stack([x**0, x], 1), 3 * (x - 2000) + torch.randn(7), torch.full((2,), 1e4), 1.0
    )


def far_apart_scales():
    design = torch.randn(50, 2) * torch.tensor([1e3, 1e-3])
    y = design @ torch.tensor([2e-3, 5e3]) + torch.randn(50)
    return linear(design, y, torch.full((2,), 1e4), 1.0)


def only_the_sum():
    return linear(torch.ones(100, 2), 4 + torch.randn(100), torch.full((2,), 100.0), 1.0)


@pytest.mark.parametrize("case", [vague_prior, uncentred, far_apart_scales, only_the_sum])
def test_gaussian_posteriors_are_found_and_kept(case, train, dtype):
    model, mean, covariance = case()
    guide = AutoGaussianCopulaBP(model)
    for steps in (1, 150):
        train(model, guide, steps=steps)
        offsets = guide.get_samples(4000)["beta"].double() - mean
        white = torch.linalg.solve_triangular(
            torch.linalg.cholesky(covariance), offsets.T, upper=False
        )
        assert white.mean(1).abs().max() < 0.1
        assert (white @ white.T / 4000 - torch.eye(len(mean))).abs().max() < 0.15


def test_heights(dtype):
    y = 154 + 8 * torch.randn(350)

    def model():
        mean = pyro.sample("mean", dist.Normal(178.0, 20.0))
        scale = pyro.sample("scale", dist.Uniform(0.0, 50.0))
        with pyro.plate("people", len(y)):
            pyro.sample("y", dist.Normal(mean, scale), obs=y)

    guide = AutoGaussianCopulaBP(model)
    guide()
    draws, error = guide.get_samples(2000), float(y.std()) / 350**0.5
    assert draws["mean"].mean() == pytest.approx(float(y.mean()), abs=0.15 * error)
    assert draws["scale"].mean() == pytest.approx(float(y.std()), abs=0.2 * error)
    assert draws["mean"].std() == pytest.approx(error, rel=0.05)


def test_a_funnel_starts_at_its_best_gaussian_and_not_its_mode():
    def model():
        v = pyro.sample("v", dist.Normal(0.0, 3.0))
        pyro.sample("x", dist.Normal(torch.zeros(9), (v / 2).exp()).to_event(1))

    for copula, spread in [("full", (1 / 9 + 9 / 2) ** -0.5), ("auto", 3.0)]:
        guide = AutoGaussianCopulaBP(model, copula=copula)
        guide()
        v = guide.get_samples(2000)["v"]
        assert abs(v.mean()) < 1  # the mode is at −40.5
        assert v.std() == pytest.approx(spread, rel=0.25)


def far_model():
    pyro.sample("x", dist.Normal(1000.0, 1.0))
    pyro.sample("s", dist.LogNormal(0.0, 0.1))


@pytest.mark.parametrize("copula", ["full", "low_rank", "independent"])
def test_initial_values_are_honoured(copula):
    values = {"x": torch.tensor(990.0), "s": torch.tensor(3.0)}
    guide = AutoGaussianCopulaBP(
        far_model, init_loc_fn=init_to_value(values=values), init_scale=0.25, copula=copula
    )
    guide()
    torch.testing.assert_close(guide.median(), values)
    draws = guide.get_samples(4000)
    np.testing.assert_allclose([draws["x"].std(), draws["s"].log().std()], 0.25, rtol=0.03)


def test_training_escapes_a_distant_initial_value(train):
    guide = AutoGaussianCopulaBP(far_model, init_loc_fn=init_to_feasible, init_scale=0.1)
    train(far_model, guide, steps=1000, lr=0.1)
    assert guide.median()["x"] == pytest.approx(1000, abs=0.3)


def test_initial_value_chooses_the_mode():
    def model():
        components = dist.Normal(torch.tensor([-10.0, 10.0]), 1.0)
        pyro.sample(
            "x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.9, 0.1])), components)
        )

    guide = AutoGaussianCopulaBP(model, init_loc_fn=init_to_value(values={"x": torch.tensor(9.0)}))
    guide()
    assert guide.get_samples(500)["x"].min() > 4


@pytest.mark.parametrize(
    "strategy", [init_to_feasible, init_to_mean, init_to_median, init_to_sample, init_to_uniform]
)
def test_every_strategy_starts_an_improper_site(strategy):
    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.positive, (), ()))
        pyro.sample("w", dist.Dirichlet(torch.ones(3)))
        pyro.sample("y", dist.LogNormal(x.log(), 0.1), obs=torch.tensor(50.0))

    guide = AutoGaussianCopulaBP(model, init_loc_fn=strategy)
    guide()
    assert guide.median()["x"] == pytest.approx(50, rel=0.03)
