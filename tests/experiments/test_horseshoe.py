import math

import numpy as np
import pytest
import torch
from pyro import poutine
from scipy import integrate, stats

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.experiments import horseshoe
from pyro_vgc.experiments.training import elbo, train


def grid(step=0.1):
    axes = [torch.arange(-30, end, step, dtype=torch.float64) for end in (30, 6)]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")), step**2


def log_joint(log_tau, log_gamma, y):
    """Of the Pyro model, in log space."""
    values = {"tau": log_tau.exp(), "gamma": log_gamma.exp()}
    trace = poutine.trace(poutine.condition(horseshoe.model, values)).get_trace(y)
    trace.compute_log_prob()
    return sum(trace.nodes[name]["log_prob"] for name in (*values, "y")) + log_tau + log_gamma


@pytest.mark.parametrize("y", [0.01, 3.0])
def test_the_evidence_and_the_posterior_are_the_models(float64, y):
    def density(scale):  # the horseshoe's usual form
        return stats.norm.pdf(y, scale=scale) * stats.halfcauchy.pdf(scale)

    exact = math.log(integrate.quad(density, 0, 1)[0] + integrate.quad(density, 1, np.inf)[0])
    assert horseshoe.log_evidence(y) == pytest.approx(exact, abs=1e-6)
    points = 2 * torch.randn(2, 20)
    expected = log_joint(*points, y) - exact
    torch.testing.assert_close(horseshoe.log_posterior(*points, y), expected, atol=1e-6, rtol=1e-9)


def test_the_printed_table():
    baselines = [horseshoe.mean_field(), horseshoe.lognormal(), horseshoe.lognormal(diagonal=True)]
    assert [round(baseline.elbo, 4) for baseline in baselines] == [-1.0778, -0.0634, -1.2399]
    assert round(horseshoe.log_evidence(), 4) == 0.1692


@pytest.mark.parametrize("baseline", [horseshoe.mean_field, horseshoe.lognormal])
def test_each_closed_form_elbo_is_that_of_its_distribution(float64, baseline):
    points, area = grid()
    found = baseline(0.5)
    log_q = found.log_space.log_prob(points.movedim(0, -1))
    terms = torch.where(log_q > -300, log_q.exp() * (log_joint(*points, 0.5) - log_q), 0.0)
    assert found.elbo == pytest.approx(float(terms.sum() * area), abs=1e-5)


def test_gibbs_draws_have_the_exact_moments(float64):
    points, area = grid()
    mass = log_joint(*points, 0.01).exp().flatten() * area
    draws = horseshoe.gibbs(num_samples=500_001)
    logs = torch.stack([draws["tau"], draws["gamma"]]).log()
    assert logs.shape == (2, 500_001)
    torch.testing.assert_close(
        logs.mean(1), points.flatten(1) @ mass / mass.sum(), atol=0.06, rtol=0
    )
    torch.testing.assert_close(logs.cov(), points.flatten(1).cov(aweights=mass), atol=0, rtol=0.03)


def test_the_default_guide_beats_lognormal_margins():
    guide = train(AutoGaussianCopulaBP(horseshoe.model), steps=300, particles=256, lr=0.1)
    value, error = elbo(guide, draws=100_000)
    assert -0.03 < value < 0.1692
    assert 0 < error < 0.01


def test_stochastic_lognormal_margins_reach_the_deterministic_optimum():
    guide = AutoGaussianCopulaBP(horseshoe.model, margins="gaussian")
    value, _ = elbo(train(guide, steps=200, particles=512, lr=0.03), draws=200_000)
    assert value == pytest.approx(-0.0634, abs=0.015)


def test_bad_input():
    with pytest.raises(ValueError, match="y must be finite and not 0"):
        horseshoe.log_evidence(0.0)
    with pytest.raises(ValueError, match="steps must be an integer"):
        train(AutoGaussianCopulaBP(horseshoe.model), steps=0)
