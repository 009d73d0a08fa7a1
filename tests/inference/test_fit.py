"""`fit` on posteriors that are known exactly."""

import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from scipy import optimize, special, stats

import pyro_vgc
from pyro_vgc import UnreliableFitWarning

LEVELS = (np.arange(1000) + 0.5) / 1000
Y = torch.tensor([0.0, 0.0, 3.0, 1.0])


def fit(model, *args, **options):
    return pyro_vgc.fit(model, *args, progress=False, **options)


def error(draws, exact):
    return np.abs(np.quantile(draws.double(), LEVELS) - exact.ppf(LEVELS)).mean() / exact.std()


def counts(y, *, exposure=1.0):
    rate = pyro.sample("rate", dist.Gamma(0.5, 1.0))
    pyro.deterministic("twice", 2 * rate)
    with pyro.plate("rows", 4):
        pyro.sample("y", dist.Poisson(rate * exposure), obs=y)


POSTERIOR = stats.gamma(4.5, scale=1 / 5)
LOG_EVIDENCE = special.gammaln(4.5) - special.gammaln(0.5) - 4.5 * np.log(5) - np.log(6)


@pytest.mark.parametrize("correction", ["auto", "importance", "mcmc", None])
def test_every_correction_gives_the_posterior_and_the_evidence(correction, dtype):
    result = fit(counts, Y.to(dtype), correction=correction, num_samples=3001)
    draws, found = result.get_samples(), result.diagnostics
    assert found.reliable and found.converged
    assert found.correction == ("importance" if correction == "auto" else correction)
    assert draws["rate"].shape == (3001,) and draws["rate"].dtype == dtype
    assert error(draws["rate"], POSTERIOR) < 0.05
    assert found.log_evidence == pytest.approx(LOG_EVIDENCE, abs=0.01)
    assert found.elbo == pytest.approx(LOG_EVIDENCE, abs=0.03)
    assert (found.r_hat is not None) == (correction == "mcmc")
    chains = result.get_samples(group_by_chain=True)["rate"]
    assert (len(chains) > 1) == (correction == "mcmc")
    torch.testing.assert_close(draws["twice"], 2 * draws["rate"])


def test_the_result_feeds_predictive_prints_and_trains_on(train):
    result = fit(counts, Y, model_kwargs={"exposure": 2.0}, degree=5)
    exact = stats.gamma(4.5, scale=1 / 9)
    replicates = Predictive(counts, result.get_samples(400))(None, exposure=2.0)["y"]
    assert replicates.mean() == pytest.approx(2 * exact.mean(), abs=0.12)
    summary = result.summary()
    assert "Reliable: " in summary
    assert summary.table.loc["rate", "95%"] == pytest.approx(exact.ppf(0.95), rel=0.03)

    before = result.get_samples()
    assert "bernstein(5)" in str(result.guide)
    train(counts, result.guide, Y, steps=300, lr=0.05)
    assert error(result.guide.get_samples(2000)["rate"], POSTERIOR) < 0.06
    torch.testing.assert_close(result.get_samples(), before, rtol=0, atol=0)


def test_a_seed_fixes_the_result_and_the_process_is_left_alone(capsys):
    def state():
        return (
            torch.get_rng_state().tolist(),
            np.random.get_state()[1].tolist(),  # noqa: NPY002
            random.getstate(),
            {name: value.tolist() for name, value in pyro.get_param_store().items()},
            torch.get_num_threads(),
            torch.distributions.Distribution._validate_args,
        )

    pyro.param("mine", torch.ones(2))
    before = state()
    first, second, third = (fit(counts, Y, seed=seed) for seed in (1, 1, 2))
    torch.testing.assert_close(first.get_samples(), second.get_samples(), rtol=0, atol=0)
    assert first.diagnostics == second.diagnostics
    assert not torch.equal(first.get_samples()["rate"], third.get_samples()["rate"])
    assert state() == before
    assert capsys.readouterr() == ("", "")
    pyro_vgc.fit(counts, Y)
    assert "Reliable" in capsys.readouterr().err


def test_dependence_that_no_gaussian_copula_holds_is_corrected_by_mcmc():
    def banana():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x**2, 0.05))

    result = fit(banana)
    draws, found = result.get_samples(), result.diagnostics
    assert found.reliable and found.correction == "mcmc" and found.r_hat < 1.05
    assert error(draws["x"], stats.norm()) < 0.06
    assert error(draws["y"] - draws["x"] ** 2, stats.norm(0, 0.05)) < 0.06
    assert abs(found.log_evidence) < 4 * found.log_evidence_error < 0.2
    for correction in (None, "importance"):
        with pytest.warns(UnreliableFitWarning, match="'y'.*correction='mcmc'"):
            assert not fit(banana, correction=correction).diagnostics.reliable


def test_the_neck_of_a_funnel_is_reached():
    def funnel():
        v = pyro.sample("v", dist.Normal(0.0, 3.0))
        pyro.sample("x", dist.Normal(torch.zeros(9), (v / 2).exp()).to_event(1))

    assert error(fit(funnel).get_samples()["v"], stats.norm(0, 3)) < 0.06


def test_a_biased_uncorrected_fit_is_flagged_with_its_size():
    def model():
        pyro.sample("x", dist.Gamma(1.0, 1.0))

    with pytest.warns(UnreliableFitWarning, match=r"off by about 0\.1.*'x'"):
        result = fit(model, margins="gaussian", correction=None)
    assert 0.1 < error(result.get_samples()["x"], stats.expon()) < 0.2
    assert error(fit(model, margins="gaussian").get_samples()["x"], stats.expon()) < 0.05


def flat(name, support=dist.constraints.real):
    return pyro.sample(name, dist.ImproperUniform(support, (), ()))


def only_a_sum():
    pyro.sample("y", dist.Normal(flat("a") + flat("b"), 1.0), obs=torch.tensor(1.0))


def piles_up_at_zero():
    x = flat("x", dist.constraints.positive)
    pyro.factor("improper", -x.log() - x)


def low_plateau():
    pyro.factor("improper", (1e-3 + (-flat("x").square()).exp()).log())


def fails_often():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("root", 0 * (x + 0.3).sqrt())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (only_a_sum, "'a'.*is proper"),
        (piles_up_at_zero, "limits of float32.*'x'.*proper"),
        (low_plateau, "worst sites: 'x'"),
        (fails_often, "failed or gave NaN"),
    ],
)
def test_untrustworthy_draws_get_one_warning(model, message):
    with pytest.warns(UnreliableFitWarning, match=message) as caught:
        result = fit(model)
    assert len(caught) == 1 and not result.diagnostics.reliable
    assert "Not reliable" in result.summary()


def test_a_model_with_randomness_of_its_own_is_not_vouched_for():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=Y[random.randrange(4)])

    with pytest.warns(UnreliableFitWarning, match="changes from run to run.*Not checked"):
        result = fit(model)
    assert error(result.get_samples()["x"], stats.norm(0.5, 0.5**0.5)) < 0.2


def test_a_rare_failure_does_not_end_the_fit():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("none", 0 * torch.linalg.cholesky((9 - x**2).reshape(1, 1)).sum())

    result = fit(model)
    assert result.diagnostics.reliable and 0 < result.diagnostics.failed_fraction < 0.01
    assert error(result.get_samples()["x"], stats.truncnorm(-3, 3)) < 0.04


@pytest.mark.parametrize(
    ("read", "reason"), [(lambda x: x if x > -50 else -x, "branches"), (float, r".item()")]
)
def test_a_model_that_cannot_be_batched_works_and_says_why(read, reason):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(read(x), 1.0), obs=torch.tensor(4.0))

    result = fit(model, num_samples=1000)
    assert reason in result.diagnostics.why_slow and reason in result.summary()
    assert result.diagnostics.reliable
    assert error(result.get_samples()["x"], stats.norm(2, 0.5**0.5)) < 0.07


@pytest.mark.parametrize("calls", [1, 8, 20, 60])
def test_ctrl_c_returns_the_best_fit_so_far(calls, monkeypatch):
    left = iter(range(calls, -1000, -1))

    def tick(_):
        if next(left) == 0:
            raise KeyboardInterrupt

    monkeypatch.setattr("pyro_vgc.progress.Progress.tick", tick)
    with pytest.warns(UnreliableFitWarning, match="interrupted"):
        result = fit(counts, Y, correction="mcmc")
    assert not result.diagnostics.converged
    assert result.get_samples()["rate"].isfinite().all()
    assert not pyro.poutine.runtime.am_i_wrapped()


@pytest.mark.parametrize("seed", [1, 2, 5])
def test_failures_are_reported_whichever_family_fits(seed):
    with pytest.warns(UnreliableFitWarning, match="failed or gave NaN"):
        result = fit(fails_often, seed=seed)
    assert result.guide.get_samples(500)["x"].std() > 0.15


def test_a_spent_budget_returns_an_unconverged_fit():
    with pytest.warns(UnreliableFitWarning, match="max_seconds"):
        result = fit(counts, Y, max_seconds=1e-9)
    assert not result.diagnostics.converged
    assert result.get_samples()["rate"].shape == (4000,)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_samples": 0}, "num_samples must be"),
        ({"correction": "nuts"}, "correction must be one of 'auto'"),
        ({"max_seconds": -1}, "max_seconds must be"),
        ({"seed": 1.5}, "seed must be"),
        ({"degree": 0}, "degree must be"),
        ({"exposure": 2.0}, "model_kwargs={'exposure'"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fit(counts, Y, **options)


def test_discrete_sites_are_summed_out():
    def model():
        weight = pyro.sample("weight", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", 8):
            state = pyro.sample("state", dist.Bernoulli(weight), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(20 * state, 1.0), obs=20.0 * (torch.arange(8) < 6))

    result = fit(model)
    assert result.diagnostics.reliable and result.diagnostics.why_slow is None
    assert error(result.get_samples()["weight"], stats.beta(7, 3)) < 0.04
    exact = special.betaln(7, 3) + 8 * stats.norm.logpdf(0)
    assert result.diagnostics.log_evidence == pytest.approx(exact, abs=0.01)


def rows(y, **subsampling):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y), **subsampling) as index:
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=y[index])


@pytest.mark.parametrize(
    "subsampling", [{"subsample_size": 2}, {"subsample": torch.tensor([2, 0, 3, 1])}], ids=str
)
def test_minibatch_models_are_fitted_and_checked_on_all_rows(subsampling):
    result = fit(rows, Y, model_kwargs=subsampling)
    draws = result.get_samples()
    assert result.diagnostics.reliable
    assert error(draws["mean"], stats.norm(2 / 3, 3**-0.5)) < 0.06
    np.testing.assert_allclose(draws["z"].mean(0), (Y + 2 / 3) / 2, atol=0.05)


def test_data_too_large_for_a_fixed_batch_fall_back_on_steps(monkeypatch):
    monkeypatch.setattr("pyro_vgc.inference.solving._FULL_DATA_ELEMENTS", 100)
    y = 3 + torch.randn(400)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 400, subsample_size=100) as index:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y[index])

    with pytest.warns(UnreliableFitWarning, match="one minibatch.*Not checked: importance"):
        result = fit(model)
    assert result.diagnostics.converged and result.diagnostics.pareto_k is None
    assert error(result.get_samples()["mean"], stats.norm(float(y.mean()), 0.05)) < 0.25


def test_the_models_own_parameters_are_learnt_and_the_store_is_left_alone():
    y = torch.tensor([-3.0, 4.0, 1.0, 6.0])
    layer = torch.nn.Linear(1, 1)
    before = layer.bias.item()

    def model():
        pyro.module("layer", layer)
        scale = pyro.param("scale", torch.tensor(1.0), constraint=dist.constraints.positive)
        with pyro.plate("rows", 4):
            z = pyro.sample("z", dist.Normal(layer.bias, scale))
            pyro.deterministic("standard", (z - layer.bias) / scale, event_dim=0)
            pyro.sample("y", dist.Normal(z, 1.0), obs=y)

    result = fit(model)
    scale = optimize.brentq(lambda s: 1 + s**2 - 11.5, 0, 10)  # the data's variance is 11.5
    assert result.params["scale"] == pytest.approx(scale, rel=0.05)
    assert result.params["layer$$$bias"] == pytest.approx(2, abs=0.15)
    expected = (y - 2) * scale / 11.5
    np.testing.assert_allclose(result.get_samples()["standard"].mean(0), expected, atol=0.06)
    assert not pyro.get_param_store() and layer.bias.item() == before and layer.bias.grad is None


@pytest.mark.parametrize("copula", ["auto", "low_rank"])
def test_many_coordinates_are_checked_in_full(copula):
    y = torch.randn(300)

    def model():
        with pyro.plate("rows", 300):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    result = fit(poutine.scale(model, scale=2.0), copula=copula)
    assert ("conditional" if copula == "auto" else "low_rank of rank 10") in str(result.guide)
    assert result.diagnostics.reliable and not result.diagnostics.unchecked
    draws = result.get_samples()["z"]
    np.testing.assert_allclose(draws.mean(0), y / 2, atol=0.03)
    np.testing.assert_allclose(draws.std(0), 0.5, rtol=0.06)


def test_a_seven_point_regression_with_flat_priors(dtype):
    x = torch.arange(2000.0, 2007.0)
    y = 3 * (x - 2000) + torch.randn(7)

    def model():
        mean = flat("intercept") + flat("slope") * x
        variance = pyro.sample("variance", dist.InverseGamma(2.0, 2.0))
        pyro.sample("y", dist.Normal(mean, variance.sqrt()).to_event(1), obs=y)

    line = stats.linregress(x.double(), y.double())
    squares = line.stderr**2 * 28 * 5
    result = fit(model)
    assert result.diagnostics.reliable
    exact = stats.t(9, line.slope, np.sqrt((4 + squares) / 9 / 28))
    assert error(result.get_samples()["slope"], exact) < 0.06


def shifted_exponential(shift):
    return dist.TransformedDistribution(
        dist.Exponential(1.0), dist.transforms.AffineTransform(shift, 1.0)
    )


def data_bound_the_latent():
    x = flat("x")
    with pyro.plate("rows", 4), poutine.mask(mask=Y > 0):
        pyro.sample("y", shifted_exponential(x), obs=Y)


def huge_counts():
    x = pyro.sample("x", dist.Uniform(0.0, 1.0))
    pyro.sample("y", dist.Binomial(10_000_000, x), obs=torch.tensor(3e6))


def fills_a_tensor():
    means = torch.zeros(2)
    means[1] = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(means, 1.0).to_event(1), obs=torch.tensor([0.0, 2.0]))


def probability_out_of_range():
    x = flat("x")
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Categorical(torch.stack([x, 1 - x])), obs=torch.zeros(3))


# Each model with the sign and exact posterior of x, and its log evidence.
AWKWARD = {
    "shifted prior": (lambda: pyro.sample("x", shifted_exponential(5.0)), 1, stats.expon(5), 0.0),
    "angle": (lambda: pyro.sample("x", dist.VonMises(1.0, 2.0)), 1, stats.vonmises_line(2, 1), 0.0),
    "moving support": (data_bound_the_latent, -1, stats.expon(-1, 0.5), -2 - np.log(2)),
    "probability": (probability_out_of_range, 1, stats.beta(4, 1), -np.log(4)),
    "huge counts": (huge_counts, 1, stats.beta(3e6 + 1, 7e6 + 1), -np.log(1e7 + 1)),
    "in place": (
        fills_a_tensor,
        1,
        stats.norm(1, 0.5**0.5),
        stats.norm.logpdf([0, 2], 0, [1, 2**0.5]).sum(),
    ),
}


@pytest.mark.parametrize("case", AWKWARD)
def test_models_where_torchs_own_formulas_mislead(case):
    model, sign, exact, log_evidence = AWKWARD[case]
    result = fit(model)
    assert result.diagnostics.reliable and result.diagnostics.why_slow is None
    assert error(sign * result.get_samples()["x"], exact) < 0.06
    assert result.diagnostics.log_evidence == pytest.approx(log_evidence, abs=0.05)


def test_a_funnel_whose_mode_is_lost_in_rounding():
    hits = torch.tensor([18.0, 17, 16, 15, 14, 11, 9, 3])

    def model():
        mean = pyro.sample("mean", dist.Uniform(0.0, 1.0))
        count = pyro.sample("count", dist.Pareto(1.0, 1.5))
        with pyro.plate("players", 8):
            chance = pyro.sample("chance", dist.Beta(mean * count, (1 - mean) * count))
            pyro.sample("hits", dist.Binomial(45, chance), obs=hits)

    means, counts = np.meshgrid(np.linspace(0.005, 0.995, 100), np.geomspace(1.01, 1e4, 200))
    terms = stats.betabinom.logpmf(hits[:, None, None], 45, means * counts, (1 - means) * counts)
    weights = special.softmax(terms.sum(0) - 1.5 * np.log(counts))
    found = fit(model).get_samples()["count"].log().mean()
    assert found == pytest.approx((weights * np.log(counts)).sum(), abs=0.1)


def test_prediction_uses_new_inputs_and_learnt_parameters():
    def model(x, y=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 10.0))
        mean = pyro.deterministic("mean", pyro.param("offset", torch.zeros(())) + slope * x)
        pyro.sample("y", dist.Normal(mean, 0.1).to_event(1), obs=y)

    x = torch.tensor([-1.0, 0.0, 1.0])
    with torch.inference_mode():
        result = fit(model, x.clone(), 5 + 2 * x)
    assert list(result.get_samples(deterministic=False)) == ["slope"]
    predicted = result.predict(torch.tensor([2.0, 3.0]), num_samples=200)["y"]
    np.testing.assert_allclose(predicted.mean(0), [9, 11], atol=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_long_tail_is_covered_without_chains(seed, float64):
    def model():
        first = pyro.sample("first", dist.Normal(0.0, 1.0))
        pyro.sample("second", dist.Normal(0.3 * first**2, 1.0))

    result = pyro_vgc.fit(model, seed=seed, progress=False)
    assert result.diagnostics.reliable and result.diagnostics.correction == "importance"
    assert float(result.get_samples()["second"].mean()) == pytest.approx(0.3, abs=0.04)
    assert float(result.get_samples()["second"].var()) == pytest.approx(1.18, abs=0.08)


def test_reading_draws_runs_the_model_no_further_than_their_sites():
    reached = []

    def model():
        with pyro.plate("pair", 2):
            pyro.deterministic("twice", 2 * pyro.sample("x", dist.Normal(0.0, 1.0)), event_dim=0)
        reached.append(None)

    result = pyro_vgc.fit(model, progress=False)
    reached.clear()
    draws = result.get_samples()
    torch.testing.assert_close(draws["twice"], 2 * draws["x"])
    # One run finds the shapes, and one shows that the model is unchanged.
    assert len(reached) == 2 and not pyro.poutine.runtime._PYRO_STACK
