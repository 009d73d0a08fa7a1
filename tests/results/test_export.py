from dataclasses import replace

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP, fit, to_arviz
from pyro_vgc.arviz_compat import IS_LEGACY
from pyro_vgc.guide import fitted
from pyro_vgc.results import groups

Y = torch.tensor([0.3, -0.4, 1.1, 0.8, 0.1, 0.6, -0.2, 0.9])


def normal_mean(y, sd=1.0):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.deterministic("twice", 2 * mean)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, sd), obs=y)


def scale_only(y):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(0.0, scale), obs=y)


def round_trip(data, folder):
    data.to_netcdf(str(folder / "fit.nc"))
    return arviz.from_netcdf(str(folder / "fit.nc"))


def test_a_conjugate_posterior_with_its_data_and_replicates(started):
    data = to_arviz(started(normal_mean, Y), Y, posterior_predictive=True)
    row = arviz.summary(data, kind="stats", round_to="none").loc["mean"]
    assert [row["mean"], row["sd"]] == pytest.approx([float(Y.sum()) / 9, 1 / 3], abs=0.01)
    mean = data.posterior["mean"].values
    assert mean.shape == (1, 4000)
    np.testing.assert_allclose(data.posterior["twice"], 2 * mean)
    np.testing.assert_array_equal(data.observed_data["y"], Y.numpy())
    assert not np.shares_memory(data.observed_data["y"].values, Y.numpy())
    expected = stats.norm(mean[..., None]).logpdf(Y.numpy())
    np.testing.assert_allclose(data.log_likelihood["y"], expected, atol=1e-5)
    noise = data.posterior_predictive["y"] - data.posterior["mean"]
    assert noise.dims == ("chain", "draw", "rows")
    assert stats.kstest(noise.values.ravel(), "norm").statistic < 0.015
    assert set(data.sample_stats.data_vars) == {"lp", "log_q"}
    assert (data.attrs["inference_method"], data.attrs["correction"]) == ("variational", "none")


def test_loo_matches_the_exact_leave_one_out_density(started):
    y = Y.numpy()
    exact = stats.norm((y.sum() - y) / 8, np.sqrt(1 + 1 / 8)).logpdf(y).sum()
    loo = arviz.loo(to_arviz(started(normal_mean, Y)))
    assert (loo.elpd_loo if IS_LEGACY else loo.elpd) == pytest.approx(exact, abs=0.03)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")  # ArviZ's own use of matplotlib
def test_arviz_draws_it(started):
    data = to_arviz(started(normal_mean, Y), num_samples=200)
    if IS_LEGACY:
        assert [ax.get_title() for ax in arviz.plot_posterior(data)] == ["mean", "twice"]
        assert arviz.plot_pair(data).get_xlabel() == "mean"
    else:
        assert set(arviz.plot_dist(data).viz["plot"].data_vars) == {"mean", "twice"}
        assert arviz.plot_pair(data).viz["plot"].shape == (2, 2)


def test_densities_are_on_the_models_scale_across_chunks(started, monkeypatch):
    monkeypatch.setattr(fitted, "_CHUNK_ELEMENTS", 64)
    guide = started(scale_only, Y, margins="gaussian")
    data = to_arviz(guide, num_samples=150)
    scale = data.posterior["scale"].values[0].astype(float)
    lp = stats.lognorm(1).logpdf(scale) + stats.norm(0, scale[:, None]).logpdf(Y.numpy()).sum(1)
    np.testing.assert_allclose(data.sample_stats["lp"][0], lp, atol=1e-4)
    median, above = guide.quantiles([0.5, stats.norm.cdf(1)])["scale"].tolist()
    log_q = stats.lognorm(np.log(above / median), scale=median).logpdf(scale)
    np.testing.assert_allclose(data.sample_stats["log_q"][0], log_q, atol=1e-3)


@pytest.mark.parametrize("correction", [None, "importance", "mcmc"])
def test_a_result_exports_its_own_draws_and_the_statistics_that_fit(correction, tmp_path):
    result = fit(normal_mean, Y, model_kwargs={"sd": 2.0}, correction=correction, progress=False)
    data = round_trip(result.to_arviz(), tmp_path)
    mean = result.get_samples(group_by_chain=True)["mean"].numpy()
    np.testing.assert_array_equal(data.posterior["mean"], mean)
    assert (len(mean) > 1) == ("diverging" in data.sample_stats) == (correction == "mcmc")
    assert ("log_importance_weight" in data.sample_stats) == (correction == "importance")
    attrs = data.posterior.attrs
    assert (attrs["correction"], attrs["reliable"]) == (correction or "none", 1)
    assert attrs["pareto_k"] == result.diagnostics.pareto_k
    evidence = stats.multivariate_normal(np.zeros(8), 4 * np.eye(8) + 1).logpdf(Y.numpy())
    weights = data.sample_stats["lp"] - data.sample_stats["log_q"]
    assert float(weights.median()) == pytest.approx(evidence, abs=0.02)

    few = to_arviz(result, num_samples=100).posterior["mean"].values
    assert few.size == 100 and few.shape[1] >= 50 and np.isin(few[-1], mean[len(few) - 1]).all()
    result._record = replace(result._record, draws=None)  # as for a fit too large to keep them
    assert result.to_arviz(num_samples=30).posterior["mean"].shape == (1, 30)
    with pytest.raises(ValueError, match="num_samples must be an integer from 1 to 4000"):
        result.to_arviz(num_samples=5000)


def test_awkward_names_and_shapes_survive_netcdf(started, tmp_path):
    def model():
        pyro.sample("a/b", dist.Normal(10.0, 0.1))
        pyro.sample("a.b", dist.Normal(20.0, 0.1))
        pyro.sample("chain", dist.Normal(30.0, 0.1))
        pyro.sample("nothing", dist.Normal(torch.zeros(0), 1.0).to_event(1))
        with pyro.plate("draw", 3):
            pyro.sample("v", dist.Dirichlet(torch.ones(2)))
        with pyro.plate("w", 2):
            w = pyro.sample("w", dist.Normal(0.0, 1.0))
        with pyro.plate("x/y", 4):
            pyro.sample("one/obs", dist.Normal(w.sum(), 1.0), obs=torch.tensor(1.0))
        with pyro.plate("x/y", 5):
            pyro.sample("pairs", dist.Normal(w, 1.0).to_event(1), obs=torch.ones(5, 2))

    data = to_arviz(started(model), num_samples=20, posterior_predictive=True)
    data = round_trip(data, tmp_path)
    posterior = data.posterior
    assert set(posterior.data_vars) == {"a.b_", "a.b", "chain_", "v", "w"}
    for name, site, mean in [("a.b_", "a/b", 10), ("a.b", "a.b", 20), ("chain_", "chain", 30)]:
        assert (posterior[name].attrs["site"], round(float(posterior[name].mean()))) == (site, mean)
    assert posterior["v"].dims[2:] == ("draw_", "v_dim_1")
    assert posterior["w"].dims[2:] == ("w_",)
    assert data.observed_data["one.obs"].shape == ()
    for group in (data.log_likelihood, data.posterior_predictive):
        assert group["one.obs"].shape == (1, 20, 4)
        assert group["pairs"].dims[2] != group["one.obs"].dims[2]
    assert data.log_likelihood["pairs"].shape == (1, 20, 5)


def local(y, rows):
    with pyro.plate("rows", len(y), subsample=rows() if callable(rows) else rows) as index:
        z = pyro.sample("z", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Normal(z.log(), 1.0), obs=y[index])


def test_a_minibatch_is_labelled_by_its_rows(started):
    rows = torch.tensor([5, 2, 7])
    guide = started(local, Y, rows)
    data = to_arviz(guide, num_samples=50, coords={"rows": list("abcdefgh")})
    assert data.posterior["z"].sizes["rows"] == 8
    assert list(data.log_likelihood["rows_subsample"].values) == ["f", "c", "h"]
    z = data.posterior["z"].values[0]
    expected = stats.norm(np.log(z[:, 2])).logpdf(float(Y[2]))
    found = data.log_likelihood["y"].sel(rows_subsample="c")[0]
    np.testing.assert_allclose(found, expected, atol=1e-4)
    assert "lp" not in data.sample_stats
    log_q = guide.marginal("z").log_prob(torch.tensor(z)).sum(-1).detach().numpy()
    np.testing.assert_allclose(data.sample_stats["log_q"][0], log_q, atol=1e-3)


def test_rows_that_change_between_runs_have_no_pointwise_likelihood(started):
    guide = started(local, Y, lambda: torch.randperm(8)[:3])
    with pytest.warns(UserWarning, match="draws its own minibatch"):
        assert not hasattr(to_arviz(guide, num_samples=10), "log_likelihood")
    with pytest.raises(ValueError, match="same rows"):
        to_arviz(guide, log_likelihood=False, posterior_predictive=True)


def test_a_prior_has_no_data_groups(started):
    guide = started(lambda: pyro.sample("x", dist.Normal(0.0, 1.0)))
    data = to_arviz(guide, num_samples=10)
    assert not hasattr(data, "observed_data") and not hasattr(data, "log_likelihood")
    with pytest.raises(ValueError, match="the model has none"):
        to_arviz(guide, posterior_predictive=True)


def test_a_huge_log_likelihood_is_left_out(started, monkeypatch):
    monkeypatch.setattr(groups, "_MAX_LOG_LIKELIHOOD_BYTES", 1000)
    guide = started(normal_mean, Y)
    with pytest.warns(UserWarning, match="log_likelihood=False"):
        assert not hasattr(to_arviz(guide, num_samples=100), "log_likelihood")
    assert not hasattr(to_arviz(guide, num_samples=100, log_likelihood=False), "log_likelihood")
    assert hasattr(to_arviz(guide, num_samples=10), "log_likelihood")


def test_own_dims_coords_and_seed(started):
    guide, state = started(normal_mean, Y), torch.get_rng_state()
    options = {"dims": {"y": ["day"]}, "coords": {"day": torch.arange(8) + 1}, "num_samples": 10}
    first, second, other = (to_arviz(guide, seed=seed, **options) for seed in (1, 1, 2))
    assert float(first.observed_data["y"].sel(day=3)) == Y[2]
    assert first.log_likelihood["y"].dims[2] == "day"
    assert first.posterior["mean"].equals(second.posterior["mean"])
    assert not first.posterior["mean"].equals(other.posterior["mean"])
    assert torch.equal(state, torch.get_rng_state())


def test_bad_input_is_named(started):
    guide = started(normal_mean, Y)
    for options, message in [
        ({"dims": {"z": ["a"]}}, "dims names no exported site 'z'"),
        ({"dims": {"y": ["a", "b"]}}, r"dims\['y'\] must list one name"),
        ({"dims": {"y": ["draw"]}}, "cannot call a dimension 'draw'"),
        ({"dims": ["y"]}, "dims must be a dict"),
        ({"coords": {"row": range(8)}}, "no dimension 'row'.*'rows'"),
        ({"coords": {"rows": range(7)}}, r"coords\['rows'\] must list 8"),
        ({"num_samples": 0}, "num_samples"),
        ({"seed": -1}, "seed"),
        ({"model_kwargs": [1]}, "model_kwargs"),
    ]:
        with pytest.raises(ValueError, match=message):
            to_arviz(guide, **options)
    with pytest.raises(TypeError, match="first argument"):
        to_arviz(normal_mean, Y)
    with pytest.raises(RuntimeError, match="has not seen its model"):
        to_arviz(AutoGaussianCopulaBP(normal_mean), Y)


def test_a_results_learnt_parameters_and_new_data_are_used():
    def model(y):
        shift = pyro.param("shift", torch.tensor(0.0))
        z = pyro.sample("z", dist.Normal(0.0, 0.1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(z + shift, 1.0), obs=y)

    held_out = torch.tensor([4.0, 7.0])
    data = to_arviz(fit(model, Y + 5, progress=False), held_out, num_samples=20)
    centre = data.posterior["z"].values[..., None] + float(Y.mean()) + 5
    expected = stats.norm(centre).logpdf(held_out.numpy())
    np.testing.assert_allclose(data.log_likelihood["y"], expected, atol=0.05)
    assert "shift" not in pyro.get_param_store()


def test_summed_out_sites_count_in_lp_and_in_the_pointwise_likelihood(started):
    def model():
        gap = pyro.sample("gap", dist.Normal(2.0, 0.1))
        with pyro.plate("rows", len(Y)):
            k = pyro.sample("k", dist.Bernoulli(0.5), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(k * gap, 1.0), obs=Y)

    data = to_arviz(started(model), num_samples=10)
    gap, y = data.posterior["gap"].values[0], Y.numpy()
    mixture = (stats.norm.pdf(y) + stats.norm(gap[:, None]).pdf(y)) / 2
    lp = stats.norm(2, 0.1).logpdf(gap) + np.log(mixture).sum(1)
    np.testing.assert_allclose(data.sample_stats["lp"][0], lp, atol=1e-4)
    np.testing.assert_allclose(data.log_likelihood["y"][0], np.log(mixture), atol=1e-5)
