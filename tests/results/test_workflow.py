"""Labels, the summary, priors, held-out data and predictions, and ArviZ's tools on them."""

import pickle

import arviz
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_vgc
from pyro_vgc.arviz_compat import IS_LEGACY

TOWNS = ["Ayr", "Bath", "Cork"]
TOWN = torch.arange(12) % 3
Y = torch.tensor([1.0, -1.0, 0.2])[TOWN] + torch.arange(12).sin()


def fit(*args, **options):
    return pyro_vgc.fit(*args, progress=False, **options)


def towns(count, town, y=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("towns", count):
        effect = pyro.sample("effect", dist.Normal(mean, 1.0))
    pyro.deterministic("gap", effect - mean)
    with pyro.plate("rows", len(town)):
        pyro.sample("y", dist.Normal(effect[town], 1.0), obs=y)


@pytest.fixture(scope="module")
def result():
    coords = {"towns": pd.Index(TOWNS), "rows": pd.date_range("2020-01-01", periods=12)}
    return fit(towns, 3, TOWN, Y, coords=coords, dims={"gap": ["towns"]})


def test_labels_reach_the_summary_the_plots_the_export_and_the_file(result, tmp_path):
    result.save(tmp_path / "fit.pt")
    loaded, pickled = pyro_vgc.load(tmp_path / "fit.pt", towns), pickle.dumps(result._record.labels)
    assert pickle.loads(pickled).axes == loaded._record.labels.axes
    for each in (result, loaded, result.refit(3, TOWN[:9], Y[:9], progress=False)):
        mean = each.summary().table.loc["gap[Bath]", "mean"]
        assert mean == pytest.approx(float(each.get_samples()["gap"][:, 1].mean()), abs=1e-5)
        assert each.to_arviz().posterior["gap"]["towns"].values.tolist() == TOWNS
    assert loaded.to_arviz().observed_data["rows"].values[1] == np.datetime64("2020-01-02")
    axes = pyro_vgc.plot_margins(result, sites=["effect[Cork]", "effect[0]"])
    texts = {ax.get_title() + ax.get_xlabel() for ax in np.ravel(axes)}
    assert {"effect[Cork]", "effect[Ayr]"} <= texts
    assert pyro_vgc.plot_correlation(result).get_yticklabels()[2].get_text() == "effect[Bath]"
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"coords": {"town": TOWNS}}, "no dimension 'town'"),
        ({"coords": {"towns": TOWNS[:2]}}, "must list 3 labels"),
        ({"dims": {"gaps": ["towns"]}}, "no exported site 'gaps'"),
    ],
)
def test_bad_labels_are_refused_before_the_fit(options, message, monkeypatch):
    monkeypatch.delattr(pyro_vgc.inference.solving.Run, "solve")
    with pytest.raises(ValueError, match=message):
        fit(towns, 3, TOWN, Y, **options)


def test_a_data_frame_is_saved_with_the_result(tmp_path):
    def model(frame):
        towns(3, torch.tensor(frame["town"].cat.codes.tolist()), torch.tensor(frame["y"].tolist()))
        seen.append(frame)

    seen, days = [], pd.date_range("2020-03-28", periods=12, tz="Europe/Paris")
    frame = pd.DataFrame(
        {
            "town": pd.Categorical.from_codes(TOWN.numpy(), TOWNS[::-1], ordered=True),
            "y": Y.numpy(),
            "note": ["a", None] * 6,
            "count": pd.array([1, None] * 6, "Int64"),
            "day": days,
            "date": days.date,
            "band": pd.cut(Y.double().numpy(), 3),
            "wait": days - days[0],
        },
        pd.MultiIndex.from_product([["x", "y"], range(6)], names=["half", None]),
    )
    result, original = fit(model, frame, num_samples=200), frame.copy()
    frame["y"] = 0.0
    result.save(tmp_path / "fit.pt")
    pyro_vgc.load(tmp_path / "fit.pt", model)
    pd.testing.assert_frame_equal(seen[-1], original)


def test_the_summary_prints_less_than_its_table_and_says_so():
    y, is_seen = torch.tensor([50.0, 51.0, 0.0, 49.0]), torch.tensor([True, True, False, True])

    def model():
        pyro.deterministic(
            "long", 2 * pyro.sample("x", dist.Normal(torch.zeros(30), 1.0).to_event(1))
        )
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y, obs_mask=is_seen)

    summary = (result := fit(model)).summary()
    assert [n for n in summary.table.index if n[0] != "x"] == [
        "mean",
        "y_unobserved[2]",
        *(f"y[{k}]" for k in range(4)),
    ]
    assert "x[29]" in summary.table.index and summary.table.loc["y[1]", "sd"] == 0
    for text in (summary, summary._repr_html_()):
        assert "x[4]" in text and "x[5]" not in text and "y[1]" not in text
        assert "Not shown: 3 constants, 25 more of x." in text
    assert "long[29]" in result.summary(sites="long")
    with pytest.raises(ValueError, match="each of sites"):
        result.summary(sites=["z"])


@pytest.mark.parametrize("correction", ["importance", "mcmc"])
def test_the_monte_carlo_error_covers_that_of_the_means(correction):
    def model():
        pyro.sample("x", dist.Gamma(torch.linspace(8, 16, 16), 1.0).to_event(1))

    result = fit(model, correction=correction, copula="full", margins="gaussian")
    table = result.summary().table
    scores = (table["mean"] - np.linspace(8, 16, 16)) / table["mcse"]
    assert 0.3 < np.sqrt(np.mean(scores**2)) < 1.6
    assert table["ess"].between(500, 4100).all()
    if correction == "importance":
        assert table["ess"].max() <= 3900
    else:
        theirs = arviz.ess(result.to_arviz(), method="mean")["x"].values
        np.testing.assert_allclose(table["ess"], theirs.clip(max=4000), rtol=0.2)


def test_the_prior_groups_follow_the_prior(result):
    data = result.to_arviz(prior=True)
    assert data.prior["effect"]["towns"].values.tolist() == TOWNS
    y = data.prior_predictive["y"].values[0]
    exact = 1 + (TOWN[:, None] == TOWN).numpy() + np.eye(12)
    np.testing.assert_allclose(np.cov(y.T), exact, atol=0.25)
    assert np.std(y[:, 0] - data.prior["effect"].values[0, :, 0]) == pytest.approx(1, abs=0.05)
    own = data.posterior
    exact = stats.norm.logpdf(own["effect"], own["mean"].values[..., None])
    np.testing.assert_allclose(data.log_prior["effect"], exact, atol=1e-5)


@pytest.mark.parametrize("way", ["flat", "factor"])
def test_a_prior_that_cannot_be_drawn_from_is_named(way):
    def model():
        flat = dist.ImproperUniform(dist.constraints.real, (), ())
        mean = pyro.sample("mean", flat if way == "flat" else dist.Normal(0.0, 1.0))
        pyro.factor("pull", -mean.square())
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[0])

    with pytest.warns(UserWarning, match="'mean' has a flat" if way == "flat" else "'pull'"):
        data = fit(model).to_arviz(prior=True, log_likelihood=["y"])
    assert not hasattr(data, "prior")
    np.testing.assert_allclose(data.log_prior["pull"], -(data.posterior["mean"] ** 2), atol=1e-5)


def test_held_out_groups_are_scored_with_effects_of_their_own(result):
    town, y = torch.tensor([0, 1, 3]), torch.tensor([0.5, -1.0, 2.0])
    with pytest.warns(UserWarning, match=r"fitted values of \['effect'\].*redraw"):
        result.to_arviz(3, town % 3, y)
    draws = result.get_samples()
    old = stats.norm.logpdf(y[:2], draws["effect"][:, :2])
    new = stats.norm.logpdf(y, draws["mean"][:, None], 2**0.5)
    for option, exact in (("redraw", new), ("extend", np.c_[old, new[:, 2]])):
        data = result.to_arviz(4, town, y, posterior_predictive=True, **{option: ["effect"]})
        found = special.logsumexp(data.log_likelihood["y"].values[0], 0)
        np.testing.assert_allclose(found, special.logsumexp(exact, 0), atol=0.06)
        assert data.posterior_predictive["y"].shape == (1, 4000, 3)
    known = result.to_arviz(3, TOWN.flip(0), Y, redraw=[])
    assert known.posterior["towns"].values.tolist() == TOWNS
    assert known.observed_data["rows"].values.tolist() == list(range(12))
    assert result.to_arviz(3, TOWN, Y, redraw=["effect"]).posterior["towns"].values.tolist() == [
        0,
        1,
        2,
    ]


def test_new_rows_of_a_plain_regression_raise_no_warning():
    def model(x, y):
        with pyro.plate("terms", 2):
            beta = pyro.sample("beta", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(x)):
            pyro.sample("y", dist.Normal(beta[0] + beta[1] * x, 1.0), obs=y)

    assert fit(model, Y.cos(), Y).to_arviz(Y.sin(), Y).log_likelihood["y"].shape == (1, 4000, 12)


def test_predictions_are_a_labelled_group(result):
    coords = {"rows": ["first", "second"]}
    data = result.to_arviz(3, torch.tensor([2, 0]), predictions=True, coords=coords)
    effect = result.get_samples()["effect"].mean(0).tolist()
    assert data.predictions["y"].dims == ("chain", "draw", "rows")
    assert float(data.predictions["y"].sel(rows="first").mean()) == pytest.approx(
        effect[2], abs=0.06
    )
    assert data.predictions["gap"]["towns"].values.tolist() == TOWNS
    assert data.observed_data["y"].shape == (12,)
    with pytest.raises(ValueError, match="no dimension 'row'"):
        result.to_arviz(3, TOWN, predictions=True, coords={"row": TOWN})


def test_log_q_says_whose_density_it_is(result):
    assert "do not follow the guide" in result.to_arviz().sample_stats["log_q"].description
    assert "corrected" not in pyro_vgc.to_arviz(result.guide).sample_stats["log_q"].description


def test_a_factor_keeps_its_zeros_among_another_sites_rows():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 12):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y)
            pyro.factor("seen", (Y > 0) * torch.special.log_ndtr(mean))

    terms = fit(model).to_arviz(log_likelihood=["y", "seen"]).log_likelihood
    assert (terms["y"] + terms["seen"]).dims == ("chain", "draw", "rows")


def test_a_large_models_lp_is_exact():
    y = torch.randn(6000, dtype=torch.float64)

    def model():
        pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    data = fit(model).to_arviz(num_samples=50, log_likelihood=False)
    mean = data.posterior["mean"].values[0]
    exact = stats.norm.logpdf(mean) + stats.norm.logpdf(y, mean[:, None]).sum(1)
    np.testing.assert_allclose(data.sample_stats["lp"][0], exact, atol=0.01)


def signs(y):
    root = pyro.sample("mean", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(root * root, 1.0), obs=y + 4)


def gaps(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, 1.0).mask(TOWN > 0), obs=y)


KINDS = {
    "importance": lambda: fit(towns, 3, TOWN, Y),
    "mcmc": lambda: fit(towns, 3, TOWN, Y, correction="mcmc"),
    "conditional": lambda: fit(towns, 3, TOWN, Y, copula="conditional", hyperparameters=["mean"]),
    "uncorrected": lambda: fit(towns, 3, TOWN, Y, correction=None),
    "modes": lambda: fit(signs, Y),
    "masked": lambda: fit(gaps, Y),
}


@pytest.mark.filterwarnings("ignore:::arviz", "ignore::DeprecationWarning", "ignore::FutureWarning")
@pytest.mark.parametrize("kind", KINDS)
def test_arvizs_tools_work(kind):
    plt.switch_backend("agg")
    data = KINDS[kind]().to_arviz(prior=True, posterior_predictive=True, drop_masked=True)
    count = data.observed_data["y"].size
    assert arviz.loo(data).n_data_points == count == (8 if kind == "masked" else 12)
    assert len(arviz.compare({"one": data, "other": data})) == 2
    assert "mean" in arviz.summary(data).index
    if IS_LEGACY:
        levels, scaling = arviz.loo_pit(data, y="y"), arviz.psens(data)
        arviz.plot_ppc(data, num_pp_samples=5)
    else:
        levels, scaling = arviz.loo_pit(data)["y"], arviz.psense(data, var_names=["mean"])
        arviz.plot_ppc_dist(data, num_samples=5, backend="matplotlib")
    assert np.shape(levels) == (count,) and np.isfinite(scaling["mean"])
    arviz.plot_trace(data, var_names=["mean"], backend="matplotlib")
    plt.close("all")


def test_replicates_of_masked_rows_come_with_a_warning():
    with pytest.warns(UserWarning, match="'y' has masked rows"):
        assert fit(gaps, Y).to_arviz(posterior_predictive=True).observed_data["y"].size == 12


def test_new_data_are_checked(result):
    with pytest.raises(ValueError, match="count many times"):
        result.to_arviz(3, TOWN, Y[:, None])
    with pytest.raises(ValueError, match="NaN"):
        result.to_arviz(3, TOWN, Y.log(), redraw=["effect"])
    with pytest.warns(UserWarning, match="pairs every row"):
        result.predict(3, TOWN[:, None], num_samples=2)
    with pytest.warns(UserWarning, match=r"leave out \['y'\]"):
        result.to_arviz(3, TOWN, Y, predictions=True, num_samples=2)


def test_a_held_out_row_beyond_the_support_is_impossible():
    def model(y):
        start = pyro.sample("start", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Exponential(1.0), obs=y - start)

    data = fit(model, Y + 4).to_arviz(torch.tensor([1.0, 9.0]))
    exact = stats.expon.logpdf([1.0, 9.0], data.posterior["start"].values[..., None])
    np.testing.assert_allclose(data.log_likelihood["y"], exact, atol=1e-5)
