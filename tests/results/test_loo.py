import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import integrate, stats

from pyro_vgc import fit, to_arviz
from pyro_vgc.arviz_compat import IS_LEGACY

PARALLEL = {"enumerate": "parallel"}
Y = torch.tensor([0.3, -0.4, 1.1, 0.8, 0.1, 0.6, -0.2, 0.9])
SEEN = torch.tensor([True, True, False, True, False, True, True, True])


def elpd(data, site=None):
    loo = arviz.loo(data, var_name=site)
    return loo.elpd_loo if IS_LEGACY else loo.elpd


def by_handler(normal):
    with poutine.mask(mask=SEEN):
        pyro.sample("y", normal, obs=Y)


MASKS = {
    "handler": by_handler,
    "method": lambda normal: pyro.sample("y", normal.mask(SEEN), obs=Y),
    "obs_mask": lambda normal: pyro.sample("y", normal, obs=Y, obs_mask=SEEN),
    "event": lambda normal: pyro.sample(
        "y",
        normal.expand([8, 2]).mask(torch.stack([SEEN, SEEN & False], 1)).to_event(1),
        obs=Y[:, None].expand(8, 2),
    ),
    "nan": lambda normal: pyro.sample(
        "y", dist.NanMaskedNormal(normal.loc, 1.0), obs=Y.where(SEEN, torch.nan)
    ),
    "product": lambda normal: pyro.factor("y", normal.log_prob(Y) * SEEN),
}


@pytest.mark.parametrize("way", MASKS)
def test_masked_rows_are_no_data_points(way, started):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("nothing", dist.Normal(mean, 1.0).mask(False), obs=Y[0])
        with pyro.plate("rows", 8):
            MASKS[way](dist.Normal(mean, 1.0))

    data = to_arviz(started(model), log_likelihood=["y"] if way == "product" else True)
    (terms,) = data.log_likelihood.data_vars.values()
    assert terms[terms.dims[2]].values.tolist() == [0, 1, 3, 5, 6, 7]
    y = Y[SEEN].numpy()
    exact = stats.norm((y.sum() - y) / 6, np.sqrt(1 + 1 / 6)).logpdf(y).sum()
    assert elpd(data) == pytest.approx(exact, abs=0.04)


def test_a_ragged_table_keeps_the_places_of_its_data(started, tmp_path):
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("days", 4), pyro.plate("people", 2), poutine.mask(mask=SEEN.view(2, 4)):
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y.view(2, 4))

    to_arviz(started(model), coords={"people": ["a", "b"]}).to_netcdf(str(tmp_path / "fit.nc"))
    data = arviz.from_netcdf(str(tmp_path / "fit.nc"))
    terms = data.log_likelihood["y"]
    assert "".join(terms["y_point_people"].values) == "aaabbb"
    assert terms["y_point_days"].values.tolist() == [0, 1, 3, 1, 2, 3]
    expected = stats.norm(data.posterior["mean"].values[..., None]).logpdf(Y[SEEN].numpy())
    np.testing.assert_allclose(terms, expected, atol=1e-5)


def test_a_censored_likelihood_is_named_and_then_included():
    events, censored = torch.linspace(0.05, 0.75, 30), torch.full((12,), 0.8)

    def model():
        rate = pyro.sample("rate", dist.Gamma(1.0, 1.0))
        with pyro.plate("events", 30):
            pyro.sample("time", dist.Exponential(rate), obs=events)
        with pyro.plate("censored", 12):
            pyro.factor("survived", -rate * censored)

    result = fit(model, progress=False)
    with pytest.warns(UserWarning, match=r"log_likelihood=\['time', 'survived'\]") as caught:
        assert list(result.to_arviz().log_likelihood.data_vars) == ["time"]
    assert caught[0].filename == __file__
    data = result.to_arviz(log_likelihood=["time", "survived"])
    assert data.log_likelihood["survived"].dims[2:] == ("censored",)
    b = 1 + float(events.sum() + censored.sum())
    assert elpd(data, "survived") == pytest.approx(12 * 31 * np.log(1 - 0.8 / b), abs=0.05)
    with pytest.raises(ValueError, match="each of log_likelihood"):
        result.to_arviz(log_likelihood=["rate"])


@pytest.mark.filterwarnings("ignore:Estimated shape parameter")  # of terms that barely vary
def test_loo_with_a_change_point_matches_refits_without_each_row():
    y = np.array([0.2, -0.3, 0.1, 0.9, 1.4, 0.8, 1.2])
    after = (np.arange(7) > np.arange(6)[:, None]) + 0.1

    def model():
        jump = pyro.sample("jump", dist.Normal(1.0, 0.15))
        k = pyro.sample("k", dist.Categorical(torch.ones(6)), infer=PARALLEL)
        with pyro.plate("time", 7):
            mean = jump * ((torch.arange(7) > k) + 0.1)
            pyro.sample("y", dist.Normal(mean, 0.4), obs=torch.tensor(y).float())

    def evidence(rows):
        def density(jump):
            likelihood = stats.norm(jump * after, 0.4).pdf(y)[:, rows].prod(1).mean()
            return stats.norm(1, 0.15).pdf(jump) * likelihood

        return np.log(integrate.quad(density, -1, 3)[0])

    exact = sum(evidence(np.arange(7)) - evidence(np.arange(7) != row) for row in range(7))
    assert elpd(fit(model, progress=False).to_arviz()) == pytest.approx(exact, abs=0.03)


def test_a_state_that_the_data_rule_out_still_counts_for_a_held_out_row(started):
    counts = torch.tensor([0.0, 3.0, 1.0])

    def model():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 3):
            z = pyro.sample("z", dist.Bernoulli(0.6), infer=PARALLEL)
            terms = torch.where(z > 0, dist.Poisson(rate).log_prob(counts), (counts == 0).log())
            pyro.factor("y", terms)

    data = to_arviz(started(model), num_samples=5, log_likelihood=["y"])
    chance = 0.6 * stats.poisson(data.posterior["rate"].values[..., None]).pmf(counts)
    np.testing.assert_allclose(data.log_likelihood["y"], np.log(chance + [0.4, 0, 0]), atol=1e-5)  # noqa: RUF005


def test_a_site_that_a_state_masks_is_left_out_by_name(started):
    def model():
        gap = pyro.sample("gap", dist.Normal(2.0, 0.1))
        with pyro.plate("rows", 8):
            z = pyro.sample("z", dist.Bernoulli(0.5), infer=PARALLEL).bool()
            pyro.sample("low", dist.Normal(0.0, 1.0).mask(~z), obs=Y)
            pyro.sample("high", dist.Normal(gap, 1.0).mask(z), obs=Y)

    with pytest.warns(UserWarning, match=r"\['low', 'high'\] is left out"):
        assert not hasattr(to_arviz(started(model), num_samples=5), "log_likelihood")


def test_a_mixture_under_a_fixed_mask_keeps_its_log_likelihood(started):
    def model():
        gap = pyro.sample("gap", dist.Normal(2.0, 0.1))
        with pyro.plate("rows", 8):
            z = pyro.sample("z", dist.Bernoulli(0.5), infer=PARALLEL)
            pyro.sample("y", dist.Normal(gap * z, 1.0).mask(SEEN), obs=Y)

    data, y = to_arviz(started(model), num_samples=5), Y[SEEN].numpy()
    chance = (stats.norm.pdf(y) + stats.norm(data.posterior["gap"].values[..., None]).pdf(y)) / 2
    np.testing.assert_allclose(data.log_likelihood["y"], np.log(chance), atol=1e-5)
