import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from posteriors import exact
from posteriors.problem import error
from scipy import special, stats

import pyro_vgc

PROBLEMS = {
    "centred funnel": exact.groups(100, 0.05),
    "non-centred ridge": exact.groups(100, 5.0, centred=False),
    "chain": exact.chain(150),
}


def fit(model, *args, **options):
    return pyro_vgc.fit(model, *args, progress=False, **options)


@pytest.mark.parametrize("name", PROBLEMS)
@pytest.mark.parametrize("correction", ["auto", "mcmc"])
def test_gaussian_fields(name, correction, solved, dtype):
    model, error = solved(PROBLEMS[name])
    result = fit(model, correction=correction)
    assert result.diagnostics.reliable and "Structure:" in result.summary() and result.elbo_trace
    assert result.diagnostics.correction == {"auto": "importance", "mcmc": "mcmc"}[correction]
    draws = result.get_samples()
    assert error(draws) < 0.08 and {d.dtype for d in draws.values()} == {dtype}


def test_a_small_funnel_is_conditioned_on_every_seed(solved, float64):
    model, error = solved(exact.groups(8, 0.3))
    for seed in range(3):
        result = fit(model, seed=seed)
        assert "Structure:" in result.summary() and result.diagnostics.correction == "importance"
        assert result.diagnostics.reliable and error(result.get_samples()) < 0.08


@pytest.mark.parametrize("seed", range(5, 10))
@pytest.mark.parametrize("after_chains", [False, True])
def test_a_small_non_centred_hierarchy_keeps_the_tail_of_its_scale(seed, after_chains, float64):
    y, noise = torch.tensor([0.44, 0.92, 0.14, -1.45, 0.76, 0.26, -0.84]), 0.3

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(y)):
            offset = pyro.sample("offset", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(mean + spread * offset, noise), obs=y)

    grid = np.linspace(0.005, 6, 600)
    laws = (stats.multivariate_normal(cov=4 + (s**2 + noise**2) * np.eye(len(y))) for s in grid)
    mass = special.softmax([law.logpdf(y) for law in laws] + stats.halfnorm.logpdf(grid))
    result = fit(model, seed=seed, correction="mcmc" if after_chains else "auto")
    result = result.refit(progress=False) if after_chains else result
    spread, exact = result.get_samples()["spread"], np.sqrt(np.cov(grid, aweights=mass, bias=True))
    assert result.diagnostics.reliable and float(spread.std()) == pytest.approx(exact, rel=0.06)


def test_the_verdict_has_no_limit_of_size(solved, float64):
    model, error = solved(exact.groups(6000))
    result = fit(model)
    assert result.diagnostics.reliable and error(result.get_samples()) < 0.08


LIKELIHOODS = {
    "poisson": lambda effect: dist.Poisson(effect.exp()),
    "binomial": lambda effect: dist.Binomial(6, logits=effect),
    "student": lambda effect: dist.StudentT(4.0, effect, 0.7),
}


def effects(likelihood, y):
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", likelihood(pyro.sample("effect", dist.Normal(0.0, spread))), obs=y)


def by_quadrature(likelihood, y):
    """The log evidence, and quantiles of the spread and of every effect."""
    spreads, grid = np.linspace(0.03, 4, 400), np.linspace(-12, 12, 2401)
    prior = stats.norm(0, spreads[:, None]).pdf(grid) * 0.01
    data = likelihood(torch.tensor(grid)[:, None]).log_prob(y).exp().numpy()
    each = prior @ data
    log_mass = np.log(each).sum(1) + stats.halfnorm(scale=2).logpdf(spreads)
    mass, levels = special.softmax(log_mass), (np.arange(1000) + 0.5) / 1000
    margins = (prior.T @ (mass[:, None] / each) * data).T

    def quantiles(mass, places):
        return np.interp(levels, mass.cumsum() - mass / 2, places)

    reference = {
        "spread": quantiles(mass, spreads)[:, None],
        "effect": np.stack([quantiles(margin, grid) for margin in margins], 1),
    }
    return special.logsumexp(log_mass, b=spreads[1] - spreads[0]), reference


@pytest.mark.parametrize("name", LIKELIHOODS)
@pytest.mark.parametrize("correction", ["auto", "mcmc"])
def test_other_likelihoods(name, correction, float64):
    likelihood = LIKELIHOODS[name]
    y = likelihood(1.2 * torch.randn(30)).sample()
    evidence, reference = by_quadrature(likelihood, y)
    result = fit(effects, likelihood, y, copula="conditional", correction=correction)
    assert result.diagnostics.reliable and error(result.get_samples(), reference) < 0.08
    assert result.diagnostics.log_evidence == pytest.approx(evidence, abs=0.1)


def test_fifteen_hyperparameters(float64):
    """Fifteen separate hierarchies, so each spread has its answer by quadrature."""
    y = (1 + torch.linspace(1, 3, 15).square()).sqrt() * torch.randn(25, 15)

    def model():
        with pyro.plate("kinds", 15):
            spread = pyro.sample("spread", dist.HalfNormal(2.0))
            with pyro.plate("groups", 25):
                pyro.sample(
                    "y", dist.Normal(pyro.sample("x", dist.Normal(0.0, spread)), 1.0), obs=y
                )

    result = fit(model)
    assert result.diagnostics.reliable and "15 hyperparameters" in result.summary()
    spreads = np.linspace(1e-3, 8, 2000)[:, None]
    log_mass = stats.norm(0, np.hypot(1, spreads)[..., None]).logpdf(y).sum(1) - spreads**2 / 8
    levels, masses = (np.arange(1000) + 0.5) / 1000, special.softmax(log_mass, 0).T
    expected = np.stack([np.interp(levels, mass.cumsum(), spreads[:, 0]) for mass in masses], 1)
    assert error(result.get_samples(), {"spread": expected}) < 0.08


@pytest.mark.parametrize("names", [[], ["mu"], ["mu", "tau"]], ids=str)
@pytest.mark.filterwarnings("ignore:hyperparameters cannot be used")
def test_a_wrong_guess_costs_no_correctness(names, solved, float64):
    model, error = solved(exact.groups(35, 3.0))
    result = fit(model, hyperparameters=names)
    assert result.diagnostics.reliable and error(result.get_samples()) < 0.08


def test_too_many_hyperparameters_are_refused(solved):
    with pytest.raises(ValueError, match="hyperparameters cannot be used.*100 coordinates"):
        fit(solved(exact.groups(100))[0], hyperparameters=["theta"])


def test_an_autoregression_from_its_steps_with_a_noise_that_may_vanish(float64):
    """The two scales lie on an L, and the neck at a noise of zero moves with the others."""
    lags = torch.arange(50)[:, None] - torch.arange(50)

    def response(memory):
        return memory ** lags.clamp(min=0) * (lags >= 0)

    y = 0.5 * response(0.7) @ torch.randn(50) + 0.3 * torch.randn(50)

    def model():
        memory = pyro.sample("memory", dist.Uniform(0.0, 1.0))
        step, noise = (pyro.sample(name, dist.HalfNormal(1.0)) for name in ("step", "noise"))
        steps = pyro.sample("steps", dist.Normal(0.0, 1.0).expand([50]).to_event(1))
        pyro.sample("y", dist.Normal(step * response(memory) @ steps, noise).to_event(1), obs=y)

    grid, log_mass = (torch.arange(100) + 0.5) / 100, []
    for memory in grid:
        values, vectors = torch.linalg.eigh(response(memory) @ response(memory).T)
        variance = (1.5 * grid[:, None, None]) ** 2 * values + grid[:, None] ** 2
        log_mass.append(-(variance.log() + (y @ vectors) ** 2 / variance).sum(2) / 2)
    log_mass = torch.stack(log_mass) - ((1.5 * grid[:, None]) ** 2 + grid**2) / 2
    chosen = torch.multinomial(log_mass.flatten().softmax(0), 40_000, replacement=True)
    draws = (torch.stack(torch.unravel_index(chosen, log_mass.shape)) + torch.rand(3, 40_000)) / 100
    reference = dict(
        zip(
            ("memory", "step", "noise"),
            (draws * torch.tensor([[1], [1.5], [1]]))[..., None].numpy(),
            strict=True,
        )
    )
    result = fit(model)
    assert result.diagnostics.reliable and "chained" in result.summary()
    assert error(result.get_samples(), reference) < 0.08


def test_a_row_with_no_exposure_says_nothing(float64):
    exposure = torch.ones(6).index_fill(0, torch.tensor(0), 0.0)
    result = fit(effects, lambda e: dist.Poisson(exposure * e.exp()), 2 * exposure)
    evidence = by_quadrature(lambda e: dist.Poisson(e.exp()), torch.full((5,), 2.0))[0]
    assert result.diagnostics.reliable
    assert result.diagnostics.log_evidence == pytest.approx(evidence, abs=0.06)


def test_a_gradient_of_nan_is_named(float64):
    exposure = torch.ones(6).index_fill(0, torch.tensor(0), 0.0)
    with pytest.warns(pyro_vgc.UnreliableFitWarning, match="gradient is NaN.*'effect'.*exactly 0"):
        fit(
            effects,
            lambda e: dist.Poisson((exposure * e.exp()).sqrt()),
            2 * exposure,
            correction="importance",
        )


def test_uncorrected_draws_are_judged(solved, float64):
    model, error = solved(exact.groups(100))
    result = fit(model, correction=None)
    assert result.diagnostics.reliable and error(result.get_samples()) < 0.08
    y = torch.zeros(60).index_fill(0, torch.arange(3), 30.0)
    with pytest.warns(pyro_vgc.UnreliableFitWarning):
        fit(effects, LIKELIHOODS["poisson"], y, correction=None)


def test_an_improper_field_is_not_vouched_for(float64):
    y = torch.randn(50)

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (51,)))
        pyro.sample("y", dist.Normal(x.diff(), spread).to_event(1), obs=y)

    with pytest.warns(pyro_vgc.UnreliableFitWarning, match="improper.*'x'"):
        fit(model)


def test_a_model_s_own_parameters_are_learnt_first(float64):
    y = 5 + 2 * torch.randn(60)

    def model():
        mean, spread = (
            pyro.param("mean", torch.zeros(())),
            pyro.sample("spread", dist.HalfNormal(2.0)),
        )
        with pyro.plate("groups", 60):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(mean, spread)), 1.0), obs=y)

    result = fit(model, copula="conditional")
    assert result.diagnostics.reliable and "Structure:" in result.summary()
    assert result.params["mean"].item() == pytest.approx(y.mean().item(), abs=0.05)


@pytest.mark.parametrize("correction", ["importance", "mcmc", None])
def test_results_are_saved_whole_and_exported(correction, float64, tmp_path):
    y = torch.randn(40) * 2
    result = fit(effects, unit_noise, y, correction=correction, num_samples=300)
    result.save(tmp_path / "fit.pt", include_args=False)
    loaded = pyro_vgc.load(tmp_path / "fit.pt", effects, unit_noise, y)
    draws = result.get_samples()
    for other in (loaded, pickle.loads(pickle.dumps(result))):
        torch.testing.assert_close(other.get_samples(), draws)
        assert other.summary() == result.summary() and "Structure:" in other.summary()
    data = result.to_arviz()
    exported = data.posterior["effect"].to_numpy()
    chains = result.get_samples(group_by_chain=True)["effect"]
    np.testing.assert_allclose(exported, chains)
    np.testing.assert_allclose(data.log_likelihood["y"], stats.norm(exported).logpdf(y))
    assert result.predict(unit_noise, y)["y"].shape == (300, 40)


def unit_noise(effect):
    return dist.Normal(effect, 1.0)


def test_training_the_guide_on_leaves_the_draws_alone(train, float64):
    y = torch.randn(40) * 2
    result = fit(effects, unit_noise, y)
    before = result.get_samples()
    train(effects, result.guide, unit_noise, y, steps=20)
    torch.testing.assert_close(result.get_samples(), before, rtol=0, atol=0)


@pytest.mark.parametrize("calls", [3, 30, 45])
def test_an_interrupted_fit_returns_what_it_has(calls, monkeypatch, float64):
    left = iter(range(calls, -1, -1))

    def tick(self):
        if next(left, 1) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr("pyro_vgc.strategies.monitor.Monitor.tick", tick)
    with pytest.warns(pyro_vgc.UnreliableFitWarning, match="interrupted"):
        result = fit(effects, LIKELIHOODS["poisson"], torch.arange(40.0), correction="mcmc")
    assert result.get_samples()["effect"].isfinite().all()
