import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_vgc
from pyro_vgc.inference.verdict import judge
from pyro_vgc.strategies.groups import tabulated_groups

RANDOM = np.random.default_rng(0)
SQUARES = (1 + RANDOM.normal(size=120)) ** 2 + 0.3 * RANDOM.normal(size=120)


def squares(y, centre, spread):
    mean = pyro.sample("mean", dist.Normal(centre, spread))
    with pyro.plate("groups", len(y)):
        x = pyro.sample("x", dist.Normal(mean, 1.0))
        pyro.sample("y", dist.Normal(x * x, 0.3), obs=y)


def test_groups_with_two_modes_each_get_their_shares(dtype):
    """The mean has a second mode too, of no mass, in which some chains start."""
    means, x = np.linspace(0, 2, 400), np.linspace(-6, 6, 3001)
    prior, likelihood = (
        stats.norm.pdf(x, means[:, None]),
        stats.norm.pdf(SQUARES, x[:, None] ** 2, 0.3),
    )
    each = prior @ likelihood
    weights = special.softmax(np.log(each).sum(1) + stats.norm.logpdf(means, 1, 0.25))
    negative = weights @ ((prior * (x < 0)) @ likelihood / each)
    centre = weights @ means
    sd = np.sqrt(weights @ (means - centre) ** 2)

    result = pyro_vgc.fit(squares, torch.tensor(SQUARES, dtype=dtype), 1.0, 0.25, progress=False)
    assert "tables of their margins" in result.diagnostics.attempts[-1].strategy
    assert result.diagnostics.reliable
    assert "several modes" in result.diagnostics.verdict
    draws = result.get_samples()
    assert float(draws["mean"].mean()) == pytest.approx(centre, abs=0.1 * sd)
    assert float(draws["mean"].std()) == pytest.approx(sd, rel=0.07)
    np.testing.assert_allclose((draws["x"] < 0).double().mean(0), negative, atol=0.035)


def test_a_sign_that_all_groups_share_is_not_lost_in_silence():
    """The prior leaves the negative mean a twentieth of the mass."""
    y = torch.tensor((2 + np.random.default_rng(1).normal(size=60)) ** 2, dtype=torch.float32)
    with pytest.warns(pyro_vgc.UnreliableFitWarning, match="have not mixed|separate modes"):
        pyro_vgc.fit(squares, y, 3.0, 2.0, progress=False)


def test_a_funnel_in_each_group_is_followed_into_its_neck(task_of, to_the_end):
    y = torch.linspace(-4, 4, 20)

    def model():
        noise = pyro.sample("noise", dist.LogNormal(0.0, 0.001))
        with pyro.plate("groups", 20):
            x = pyro.sample("x", dist.Normal(0.0, pyro.sample("width", dist.LogNormal(-1.0, 1.5))))
            pyro.sample("y", dist.Normal(x, noise), obs=y)

    task = task_of(model)
    attempt, _ = to_the_end(tabulated_groups(task, []))
    assert not judge(attempt).problems
    points = attempt.draws.whole(attempt.family.forward())
    found = task.reading.readout.values(points)["width"].log().numpy()
    line = np.linspace(-9, 6, 1500)
    log_mass = stats.norm.logpdf(y[:, None], 0, np.hypot(1, np.exp(line)))
    levels = special.softmax(log_mass + stats.norm.logpdf(line, -1, 1.5), 1).cumsum(1)
    ranks = np.stack([np.interp(own, line, cdf) for own, cdf in zip(found.T, levels, strict=True)])
    for level in (0.01, 0.5, 0.99):
        assert (ranks < level).mean() == pytest.approx(
            level, abs=0.03 * (level * (1 - level)) ** 0.5
        )
