import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS
from scipy import stats

from pyro_vgc import PoorReferenceWarning, compare_with_nuts, fit, run_nuts
from pyro_vgc.report.nuts import NutsDraws

COVARIANCE = torch.tensor([[1.0, 1.6], [1.6, 4.0]])
SHORT = {"num_samples": 10, "warmup_steps": 5, "progress": False}


def gaussian():
    pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), COVARIANCE))


def nested():
    a = pyro.sample("a", dist.Uniform(0.0, 1.0))
    pyro.sample("b", dist.Uniform(0.0, a))


def short_run(model, *args):
    mcmc = MCMC(NUTS(model, max_tree_depth=2), 10, 2, disable_progbar=True)
    mcmc.run(*args)
    return mcmc


def test_the_table_measures_known_gaps(started):
    draws = np.random.default_rng(0).normal([0.5, 0.0], [1.0, 4.0], size=(20_000, 2))
    table = compare_with_nuts(started(gaussian), mcmc={"x": draws})
    assert isinstance(table, pd.DataFrame) and list(table.index) == ["x[0]", "x[1]"]
    # A shift of half an sd; and half the true scale, which is E|z| / 2 away.
    np.testing.assert_allclose(table["distance"], [0.5, np.sqrt(2 / np.pi) / 2], atol=0.025)
    np.testing.assert_allclose(table["rank_corr_gap"], 6 / np.pi * np.arcsin(0.4), atol=0.025)
    np.testing.assert_allclose(table["sd"], [1, 2], rtol=0.03)
    np.testing.assert_allclose(table["95%"], stats.norm(0, [1, 2]).ppf(0.95), rtol=0.03)
    np.testing.assert_allclose(table["nuts_mean"], draws.mean(0))
    np.testing.assert_allclose(table["nuts_5%"], np.quantile(draws, 0.05, axis=0))
    np.testing.assert_allclose(table["nuts_ess"], 20_000, rtol=0.1)
    assert table["nuts_divergences"].isna().all()
    assert max(map(len, str(table).splitlines())) <= 80
    assert all(column in str(table) for column in table.columns)


def test_nuts_is_right_where_running_it_on_the_model_is_not(started):
    y = torch.arange(20.0)

    def model():
        nested()
        mean = pyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        with pyro.plate("rows", 20, subsample_size=2) as rows:
            pyro.sample("y", dist.Normal(mean, 1e-3), obs=y[rows] * 1e-3)

    nuts = run_nuts(started(model), num_samples=250, warmup_steps=80, num_chains=1, progress=False)
    draws = nuts.get_samples()
    assert (draws["b"] < draws["a"]).all()
    assert stats.kstest(draws["a"], "uniform").statistic < 0.15
    assert stats.kstest(draws["b"] / draws["a"], "uniform").statistic < 0.15
    assert stats.kstest(draws["mean"], stats.norm(9.5e-3, 1e-3 / 20**0.5).cdf).statistic < 0.15


def test_a_seeded_run_repeats_and_leaves_the_process_alone(started, capsys):
    guide = started(gaussian)
    state, store = torch.get_rng_state(), set(pyro.get_param_store().keys())
    with pytest.warns(PoorReferenceWarning, match="ESS is .* below 400"), torch.no_grad():
        first, second = (compare_with_nuts(guide, seed=1, **SHORT) for _ in range(2))
    assert first.equals(second) and "poor reference" in str(first)
    assert torch.equal(state, torch.get_rng_state())
    assert set(pyro.get_param_store().keys()) == store
    assert capsys.readouterr() == ("", "")


def test_a_result_is_compared_by_its_corrected_draws():
    result = fit(gaussian, copula="independent", correction="mcmc", progress=False)
    exact = np.random.default_rng(0).multivariate_normal([0, 0], COVARIANCE.numpy(), 4000)
    assert compare_with_nuts(result, mcmc={"x": exact})["distance"].max() < 0.1
    assert compare_with_nuts(result.guide, mcmc={"x": exact})["distance"].min() > 0.2


def test_a_finished_mcmc_may_come_among_the_arguments(started):
    guide, mcmc = started(gaussian), short_run(gaussian)
    with pytest.warns(PoorReferenceWarning, match="poor reference"):
        table = compare_with_nuts(guide, mcmc)
    np.testing.assert_allclose(table["nuts_mean"], mcmc.get_samples()["x"].mean(0), atol=1e-5)
    with pytest.raises(ValueError, match="more than one"):
        compare_with_nuts(guide, mcmc, mcmc=mcmc)


def test_an_mcmc_with_frozen_supports_is_doubted(started):
    with pytest.warns(PoorReferenceWarning) as caught:
        compare_with_nuts(started(nested), mcmc=short_run(nested))
    assert "freezes the supports of ['b']" in str(caught[0].message)
    assert caught[0].filename == __file__


def test_each_sign_of_a_poor_reference_is_named(started):
    guide, good = started(gaussian), torch.randn(2, 1000, 2)
    for draws, divergences, message in [
        (good, 7, "7 of its transitions diverged"),
        (good + torch.arange(2.0)[:, None, None], 0, "R-hat is 1.1"),
        (good * torch.tensor([1.0, 0.0]), 0, r"ESS is 0 at x\[1\]"),
    ]:
        with pytest.warns(PoorReferenceWarning, match=message):
            compare_with_nuts(guide, NutsDraws({"x": draws}, divergences))


def test_fixed_entries_have_no_row_and_long_tables_show_the_worst(started):
    def model():
        pyro.sample("factor", dist.LKJCholesky(2, 2.0))
        pyro.sample("z", dist.Normal(torch.zeros(30), 1.0).to_event(1))

    guide = started(model)
    draws = guide.get_samples(1000)
    draws["z"][:, 29] += 1
    table = compare_with_nuts(guide, mcmc=draws)
    assert list(table.index[:3]) == ["factor[1, 0]", "factor[1, 1]", "z[0]"]
    assert str(table).splitlines()[1].startswith("z[29]") and "of 32 rows" in str(table)


def test_bad_input_is_named(started):
    guide = started(gaussian)
    for options, message in [
        ({"mcmc": MCMC(NUTS(gaussian), 10, disable_progbar=True)}, "has not been run"),
        ({"mcmc": {"y": torch.zeros(50)}}, "none of the latent sites"),
        ({"mcmc": {"x": torch.zeros(50, 3)}}, "site 'x' have shape"),
        ({"mcmc": {"x": torch.zeros(2, 2)}}, "at least 10"),
        ({"mcmc": {"x": torch.full((50, 2), torch.nan)}}, "not all finite"),
        ({"num_samples": 1}, "num_samples"),
        ({"num_chains": 0}, "num_chains"),
        ({"warmup_steps": -1}, "warmup_steps"),
    ]:
        with pytest.raises(ValueError, match=message):
            compare_with_nuts(guide, **options)
    with pytest.raises(TypeError, match="mcmc must be"):
        compare_with_nuts(guide, mcmc=3)

    def batched(rows):
        with pyro.plate("rows", 4, subsample=rows):
            pyro.sample("z", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="cover every row"):
        compare_with_nuts(started(batched, torch.tensor([0, 1])), **SHORT)
