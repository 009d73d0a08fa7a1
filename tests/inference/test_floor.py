"""Posteriors on which a shortcut is wrong or hopeless, against exact answers."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_vgc
from pyro_vgc.arviz_compat import r_hat


def tensor(values):
    return torch.tensor(values, dtype=torch.get_default_dtype())


def test_a_slow_rate_keeps_the_ridge_along_which_its_amplitude_trades_with_a_level():
    times = np.linspace(0, 8, 25)
    y = 2.5 * np.exp(-0.5 * times) + np.random.default_rng(3).normal(size=25)
    line = np.linspace(-12, 12, 2401)
    curves = np.exp(-np.exp(line[:, None]) * times)
    others = np.broadcast_to(np.c_[np.ones(25), np.sin(3 * times)], (len(line), 25, 2))
    design = np.concatenate([curves[..., None], others], 2)
    precision, pull = design.swapaxes(1, 2) @ design + np.eye(3) / 100, y @ design
    fitness = (pull * np.linalg.solve(precision, pull[..., None])[..., 0]).sum(1)
    mass = special.softmax((fitness - np.linalg.slogdet(precision)[1] - line**2 / 9) / 2)

    def model(times, y):
        amplitude = pyro.sample("amplitude", dist.Normal(0.0, 10.0))
        log_rate = pyro.sample("log_rate", dist.Normal(0.0, 3.0))
        b = pyro.sample("b", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        mean = amplitude * (-log_rate.exp() * times).exp() + b[0] + b[1] * (3 * times).sin()
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    def share(seed):
        data = tensor(times), tensor(y)
        result = pyro_vgc.fit(model, *data, num_samples=50_000, seed=seed, progress=False)
        assert result.diagnostics.attempts[-1].strategy == "a conditional copula"
        return (result.get_samples()["log_rate"] < -3).double().mean().item()

    # The ridge holds 0.3% of the mass, and one fit can be short of that by half.
    found = np.mean([share(seed) for seed in range(4)])
    assert found == pytest.approx(mass[line < -3].sum(), rel=0.3)


def test_three_centred_groups_enter_the_neck():
    y, noise, line = (
        np.array([20.0, -4.0, 6.0]),
        np.array([12.0, 9.0, 14.0]),
        np.linspace(-15, 12, 2701),
    )
    covariances = (np.exp(2 * line)[:, None, None] + noise**2) * np.eye(3) + 50.0**2
    heights = [stats.multivariate_normal.logpdf(y, cov=each) for each in covariances]
    levels = special.softmax(heights - line**2 / 18).cumsum()

    def model(y, noise):
        mean = pyro.sample("mean", dist.Normal(0.0, 50.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 3.0))
        with pyro.plate("groups", 3):
            pyro.sample(
                "y", dist.Normal(pyro.sample("own", dist.Normal(mean, scale)), noise), obs=y
            )

    draws = pyro_vgc.fit(model, tensor(y), tensor(noise), progress=False).get_samples()
    ranks = np.interp(draws["scale"].log(), line, levels)
    assert stats.kstest(ranks, "uniform").statistic < 0.03 and ranks.min() < 0.003


@pytest.mark.parametrize("size", [40, 150])
def test_margins_that_look_gaussian_about_one_peak_keep_the_other(size):
    def model():
        sides = dist.Normal(torch.tensor([-4.0, 2.0]), 0.4)
        with pyro.plate("rows", size):
            pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(tensor([0.7, 0.3])), sides))

    draws = pyro_vgc.fit(model, progress=False).get_samples()["x"]
    assert ((draws > -1).double().mean(0) - 0.3).abs().max() < 0.05


def test_an_overlapping_mixture_is_judged_without_its_labels():
    y = np.random.default_rng(0).normal(np.repeat([-0.6, 0.6], 30), 1.0)
    line = np.linspace(-6, 6, 301)
    each = stats.norm.pdf(y, line[:, None])
    log_mass = np.log((each[:, None] + each) / 2).sum(2) - (line**2 + line[:, None] ** 2) / 8
    mass = special.softmax(log_mass)

    def model(y):
        means = pyro.sample("means", dist.Normal(0.0, 2.0).expand([2]).to_event(1))
        parts = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(means, 1.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", parts, obs=y)

    means = pyro_vgc.fit(model, tensor(y), progress=False).get_samples()["means"]
    assert means.amax(1).mean() == pytest.approx(
        (mass * np.maximum(line, line[:, None])).sum(), abs=0.025
    )
    assert (means[:, 0] > means[:, 1]).double().mean() == pytest.approx(0.5, abs=0.05)


def test_hmc_gives_chains_that_are_long_enough_for_arviz():
    def model():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 0.5))

    result = pyro_vgc.fit(model, correction="mcmc", progress=False)
    chains = result.get_samples(group_by_chain=True)["x"].numpy()
    assert chains.shape[1] >= 100
    assert r_hat(chains) < 1.01
    assert result.to_arviz(num_samples=300).posterior.sizes["draw"] >= 50
