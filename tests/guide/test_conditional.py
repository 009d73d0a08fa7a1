import copy
import io
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from posteriors import exact
from posteriors.problem import error
from pyro import poutine
from pyro.infer import MCMC, SVI, JitTrace_ELBO, Predictive, RenyiELBO, Trace_ELBO, TraceGraph_ELBO
from scipy import special, stats

import pyro_vgc
from pyro_vgc import AutoGaussianCopulaBP

Y = 1 + 1.5 * torch.arange(40.0).square().sin()


def groups(y=Y):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("groups", len(Y)):
        effect = pyro.sample("effect", dist.Normal(mean, spread))
        pyro.sample("y", dist.Normal(effect, 1.0), obs=y)


@pytest.fixture
def guide(started):
    guide = started(groups)
    assert "copula: conditional" in str(guide)
    return guide


@pytest.mark.parametrize(
    "problem",
    [exact.groups(60, 0.05), exact.groups(60, 3.0, centred=False), exact.chain(150)],
    ids=["centred", "non-centred", "chain"],
)
def test_the_recipe_finds_the_posterior(problem, solved, train, dtype):
    model, error = solved(problem)
    guide = AutoGaussianCopulaBP(model, copula="conditional")
    train(model, guide, steps=300)
    assert error(guide.get_samples(4000)) < 0.2


def test_the_margins_of_a_field_learn_their_skew(train, float64):
    counts = torch.tensor([0.0, 1.0, 4.0]).repeat(2)

    def model():
        with pyro.plate("rows", 6):
            pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), obs=counts)

    guide = AutoGaussianCopulaBP(model, copula="conditional")
    train(model, guide, steps=600)
    levels = np.array([0.05, 0.5, 0.95])
    expected = stats.gamma(2 + counts.numpy(), scale=0.5).ppf(levels[:, None])
    np.testing.assert_allclose(guide.quantiles(levels)["rate"], expected, rtol=0.08)


@pytest.mark.parametrize(
    "elbo",
    [
        Trace_ELBO(num_particles=4, vectorize_particles=True),
        RenyiELBO(num_particles=4),
        TraceGraph_ELBO(),
        JitTrace_ELBO(ignore_jit_warnings=True),
    ],
    ids=lambda elbo: type(elbo).__name__,
)
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_other_losses_stay_near_the_evidence(elbo, guide, train):
    spreads = np.linspace(1e-3, 4, 400)
    each = [
        stats.multivariate_normal(np.zeros(40), 25 + (1 + s**2) * np.eye(40)).logpdf(Y)
        for s in spreads
    ]
    evidence = special.logsumexp(each + stats.halfnorm(scale=2).logpdf(spreads), b=0.01)
    before = guide.median()["spread"]
    losses = train(groups, guide, elbo=elbo, steps=40, lr=0.005)
    assert -np.mean(losses) == pytest.approx(evidence, abs=0.3)
    assert guide.median()["spread"] != before


def test_quantiles_and_margins_agree_with_draws(guide):
    draws, levels = guide.get_samples(20_000), torch.tensor([0.05, 0.5, 0.95])
    for name, found in guide.quantiles(levels).items():
        expected = draws[name].quantile(levels, 0)
        assert ((found - expected).abs() < 0.1 * draws[name].std(0)).all(), name
        torch.testing.assert_close(guide.median()[name], found[1])
        torch.testing.assert_close(guide.marginal(name).cdf(found[2]), 0.95 + 0 * found[2])
    scores = stats.norm.ppf(
        (stats.rankdata([draws["mean"], draws["effect"][:, 0]], axis=1)) / 20_001
    )
    found = guide.copula_correlation(["mean", "effect"])[0, 1]
    assert found == pytest.approx(np.corrcoef(scores)[0, 1], abs=0.05)


def test_log_prob_is_that_of_the_guide_s_trace(guide):
    trace = poutine.trace(guide).get_trace()
    values = {name: trace.nodes[name]["value"] for name in ("mean", "spread", "effect")}
    assert guide.log_prob(values) == pytest.approx(trace.log_prob_sum().item(), abs=1e-2)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(guide, parallel):
    found = Predictive(groups, guide=guide, num_samples=400, parallel=parallel)(None)
    expected = guide.get_samples(4000)["effect"]
    torch.testing.assert_close(found["y"].mean(0).squeeze(), expected.mean(0), rtol=0, atol=0.25)


def test_export_and_plots(guide):
    data = pyro_vgc.to_arviz(guide, num_samples=500)
    assert data.posterior["effect"].dims == ("chain", "draw", "groups")
    assert float((data.sample_stats["lp"] - data.sample_stats["log_q"]).std()) < 0.5
    plt.switch_backend("agg")
    for plot in (pyro_vgc.plot_margins, pyro_vgc.plot_pairs, pyro_vgc.plot_correlation):
        plot(guide, sites=["spread", "effect[3]"])
        assert any(ax.has_data() for ax in plt.gcf().axes)
        plt.close("all")


def by_state_dict(guide, started=False):
    torch.save(guide.state_dict(), file := io.BytesIO())
    other = AutoGaussianCopulaBP(groups)
    if started:
        other()
    other.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    return other


def by_the_store(guide):
    saved = copy.deepcopy(pyro.get_param_store().get_state())
    pyro.clear_param_store()
    pyro.get_param_store().set_state(saved)
    (other := AutoGaussianCopulaBP(groups))()
    return other


@pytest.mark.parametrize(
    "again",
    [
        by_state_dict,
        lambda guide: by_state_dict(guide, started=True),
        by_the_store,
        lambda guide: pickle.loads(pickle.dumps(guide)),
        copy.deepcopy,
    ],
    ids=["state dict", "into a started guide", "store", "pickle", "copy"],
)
def test_a_saved_guide_is_the_same_and_trains_on(again, guide, train):
    train(groups, guide, steps=20)
    draws = guide.get_samples(5)
    expected = guide.log_prob(draws)
    other = again(guide)
    torch.testing.assert_close(other.log_prob(draws), expected)
    assert np.isfinite(train(groups, other, steps=5)).all()
    assert not torch.equal(other.log_prob(draws), expected)


def test_it_moves_to_float64(guide):
    expected = guide.median()
    found = guide.double().median()
    assert found["effect"].dtype == torch.float64
    torch.testing.assert_close(found, expected, check_dtype=False, rtol=1e-3, atol=1e-3)


def test_the_paper_s_optimiser_and_sampler_take_it(guide):
    expected = guide.quantiles([0.25, 0.75])["mean"]
    svi = SVI(groups, guide, pyro_vgc.Algorithm1(guide), Trace_ELBO())
    assert np.isfinite([svi.step() for _ in range(30)]).all()
    mcmc = MCMC(pyro_vgc.IndependenceMH(guide), 1000, warmup_steps=10, disable_progbar=True)
    mcmc.run()
    found = mcmc.get_samples()["mean"].quantile(torch.tensor([0.25, 0.75]))
    torch.testing.assert_close(found, expected, rtol=0, atol=0.04)


def test_hyperparameters_override_the_choice(started):
    assert "1 hyperparameter (spread)" in str(started(groups))
    text = str(started(groups, hyperparameters=["spread", "mean"]))
    assert (
        "2 hyperparameters (mean, spread) and 40 other values (effect), in independent groups."
        in text
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"hyperparameters": ["y"]}, "hyperparameters.*'mean', 'spread', 'effect'.*'y'"),
        ({"hyperparameters": "spread"}, "list of site names"),
        ({"hyperparameters": ["spread"], "copula": "full"}, "contradicts copula='full'"),
        (
            {"hyperparameters": ["mean", "spread", "effect"], "copula": "conditional"},
            "no site is left",
        ),
        ({"copula": "conditional", "init_scale": 0.1}, "init_scale contradicts"),
        ({"copula": "conditional", "degree": {"effect": 5}}, "degree\\['effect'\\] cannot be kept"),
    ],
)
@pytest.mark.parametrize("use", ["guide", "fit"])
def test_bad_options(options, message, use, started):
    with pytest.raises(ValueError, match=message):
        (started if use == "guide" else pyro_vgc.fit)(groups, **options)


def test_subsampled_latents_keep_their_own_margins(started):
    def model():
        spread = pyro.sample("spread", dist.HalfNormal(2.0))
        with pyro.plate("groups", 40, subsample_size=10) as rows:
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
            pyro.sample("y", dist.Normal(effect, 1.0), obs=Y[rows])

    assert "conditional" not in str(started(model))
    with pytest.raises(ValueError, match="'effect' is subsampled"):
        started(model, copula="conditional")


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::torch.jit.TracerWarning")
def test_it_is_exported_as_torchscript(guide):
    traced = torch.jit.trace(guide, (), check_trace=False, strict=False)
    torch.jit.save(traced, file := io.BytesIO())
    loaded = torch.jit.load(io.BytesIO(file.getvalue()))
    found = torch.stack([loaded()["effect"] for _ in range(500)]).mean(0)
    torch.testing.assert_close(found, guide.get_samples(4000)["effect"].mean(0), rtol=0, atol=0.15)


@pytest.mark.parametrize("groups", [24, 31])
def test_a_small_binomial_hierarchy_is_conditioned_too(groups, train, float64):
    y = dist.Binomial(12, logits=0.5 * torch.randn(groups)).sample()

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", groups):
            logits = pyro.sample("logits", dist.Normal(0.0, spread))
            pyro.sample("y", dist.Binomial(12, logits=logits), obs=y)

    spreads, scores = torch.linspace(0.002, 3, 750), torch.linspace(-6, 6, 121)
    log_terms = dist.Binomial(12, logits=(spreads[:, None] * scores)[..., None]).log_prob(y)
    log_mass = (log_terms - scores[:, None] ** 2 / 2).logsumexp(1).sum(1) - spreads**2 / 2
    exact_draws = spreads[torch.multinomial(log_mass.softmax(0), 40_000, replacement=True)]
    train(model, guide := AutoGaussianCopulaBP(model))
    assert error(guide.get_samples(4000), {"spread": exact_draws[:, None].numpy()}) < 0.1
