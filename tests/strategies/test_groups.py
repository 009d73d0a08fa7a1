from functools import partial
from itertools import takewhile

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_vgc
from pyro_vgc.inference.verdict import judge
from pyro_vgc.strategies.attempt import Attempt
from pyro_vgc.strategies.conditional import conditional
from pyro_vgc.strategies.groups import groups

COUNTS = np.random.default_rng(0).negative_binomial(1.5, 0.5, 2500)


def gamma_poisson(counts):
    shape = pyro.sample("shape", dist.Exponential(0.2))
    rate = pyro.sample("rate", dist.Exponential(0.2))
    with pyro.plate("groups", len(counts)):
        pyro.sample("y", dist.Poisson(pyro.sample("own", dist.Gamma(shape, rate))), obs=counts)


def on_a_grid(counts, line):
    """The groups sum out to a negative binomial, whose two parameters go on a grid."""
    shape, rate = (each.ravel() for each in np.meshgrid(line, line))
    log_mass = stats.expon(scale=5).logpdf(shape) + stats.expon(scale=5).logpdf(rate)
    for count, times in zip(*np.unique(counts, return_counts=True), strict=True):
        log_mass += times * stats.nbinom.logpmf(count, shape, rate / (1 + rate))
    return shape, rate, log_mass


def exact_draws(counts):
    random = np.random.default_rng(1)
    shape, rate, log_mass = on_a_grid(counts, np.linspace(0.3, 4.0, 700))
    rows = random.choice(len(shape), 40_000, p=special.softmax(log_mass))
    own = random.gamma(shape[rows, None] + counts[:10], 1 / (rate[rows, None] + 1))
    return np.column_stack([shape[rows], rate[rows], own])


def test_many_small_counts_are_right_in_their_tails_and_survive_saving(tmp_path, dtype):
    counts = torch.tensor(COUNTS, dtype=dtype)
    result = pyro_vgc.fit(gamma_poisson, counts, progress=False)
    assert [each.strategy for each in result.diagnostics.attempts] == ["groups one at a time"]
    draws, exact = result.get_samples(), exact_draws(COUNTS)
    assert draws["own"].dtype == dtype
    found = np.column_stack([draws["shape"], draws["rate"], draws["own"][:, :10]])
    for level, slack in ((0.01, 0.009), (0.5, 0.045), (0.99, 0.009)):
        np.testing.assert_allclose(
            (found < np.quantile(exact, level, 0)).mean(0), level, atol=slack
        )
    result.save(tmp_path / "fit.pt")
    loaded = pyro_vgc.load(tmp_path / "fit.pt", gamma_poisson)
    torch.testing.assert_close(loaded.get_samples(50), result.get_samples(50))


def test_fewer_groups_get_their_evidence_from_the_conditional_copula(task_of, to_the_end, float64):
    counts, line = COUNTS[:300], np.linspace(0.2, 8.0, 600)
    exact = special.logsumexp(on_a_grid(counts, line)[2]) + 2 * np.log(line[1] - line[0])

    task = task_of(partial(gamma_poisson, torch.tensor(counts, dtype=torch.float64)))
    *_, earlier = takewhile(lambda each: isinstance(each, Attempt), conditional(task, []))
    evidence, error = to_the_end(groups(task, [earlier]))[0].log_evidence
    assert abs(evidence - exact) < 4 * error < 0.8


def test_crossed_effects_take_turns(task_of, to_the_end, float64):
    """They are jointly Gaussian, but for a term too faint to matter."""
    rows, columns = torch.randint(40, (150,)), torch.randint(30, (150,))
    design = torch.cat([torch.ones(150, 1), torch.eye(40)[rows], torch.eye(30)[columns]], 1)
    y = design @ torch.randn(71) + 2 * torch.randn(150)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        a = pyro.sample("a", dist.Normal(0.0, 1.0).expand([40]).to_event(1))
        b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([30]).to_event(1))
        with pyro.plate("faint", 40):
            pyro.factor("quartic", -1e-5 * a**4)
        pyro.sample("y", dist.Normal(mean + a[rows] + b[columns], 2.0).to_event(1), obs=y)

    attempt, _ = to_the_end(groups(task_of(model), []))
    assert not judge(attempt).problems
    covariance = torch.linalg.inv(design.T @ design / 4 + torch.eye(71))
    points, sd = attempt.draws.whole(attempt.family.forward()), covariance.diagonal().sqrt()
    assert ((points.mean(0) - covariance @ design.T @ y / 4) / sd).abs().max() < 0.1
    assert (points.T.cov() - covariance).div(sd * sd[:, None]).abs().max() < 0.12


@pytest.mark.parametrize("tie", [torch.diff, lambda x: x.sum()[None]], ids=["a chain", "a sum"])
def test_it_does_not_apply_to_groups_that_share_terms(task_of, tie):
    def model():
        scale = pyro.sample("scale", dist.HalfNormal(1.0))
        x = pyro.sample("x", dist.Laplace(0.0, 1.0).expand([50]).to_event(1))
        pyro.sample("tie", dist.Normal(tie(x), scale).to_event(1), obs=torch.zeros_like(tie(x)))

    assert list(groups(task_of(model), [])) == []


def test_a_group_with_a_second_narrow_mode_is_not_lost(task_of, to_the_end):
    counts, is_odd = torch.poisson((1 + torch.randn(100) / 2).exp()), torch.arange(100) == 7

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        with pyro.plate("groups", 100):
            x = pyro.sample("x", dist.Normal(mean, 0.5))
            pyro.sample("y", dist.Poisson(x.exp()).mask(~is_odd), obs=counts)
            pyro.sample("z", dist.Normal((x - 1) ** 2, 0.01).mask(is_odd), obs=torch.tensor(0.36))

    attempt, _ = to_the_end(groups(task_of(model), []))
    assert "separate modes" in judge(attempt).problems[0].what
