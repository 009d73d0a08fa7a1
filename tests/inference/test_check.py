"""`check`, on guides whose errors are known."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import autoguide
from scipy import stats

import pyro_vgc
from pyro_vgc import AutoGaussianCopulaBP, UnreliableFitWarning

COVARIANCE = torch.tensor([[1.0, 0.95], [0.95, 1.0]])


def check(guide, *args, **options):
    return pyro_vgc.check(guide, *args, progress=False, **options)


def ridge():
    pyro.sample("x", dist.MultivariateNormal(torch.zeros(2), COVARIANCE))


def mean_field_optimum():
    guide = autoguide.AutoNormal(ridge, init_loc_fn=autoguide.init_to_mean, init_scale=0.0975**0.5)
    guide()
    return guide


def test_a_right_guide_passes_and_is_left_alone(started):
    guide = started(ridge)
    store, state = pyro.get_param_store(), torch.get_rng_state()
    before = {name: value.clone() for name, value in store.items()}
    result = check(guide)
    assert result.diagnostics.reliable and result.diagnostics.correction is None
    assert result.diagnostics.elbo == pytest.approx(0, abs=0.01)
    assert torch.equal(state, torch.get_rng_state()) and result.guide is not guide
    torch.testing.assert_close(dict(store.items()), before)


def test_mean_field_fails_by_its_true_error_and_keeps_its_own_draws(tmp_path):
    with pytest.warns(UnreliableFitWarning, match=r"off by about 0\.5[3-6] .*'x'"):
        result = check(mean_field_optimum())  # (1 − √0.0975) √(2/π) = 0.549
    assert result.diagnostics.elbo == pytest.approx(0.5 * np.log(0.0975), abs=0.06)
    result.save(tmp_path / "result.pt")
    again = pyro_vgc.load(tmp_path / "result.pt", ridge)
    x = again.get_samples()["x"]
    assert (
        x.std(0).tolist() == pytest.approx([0.0975**0.5] * 2, rel=0.05)
        and not again.diagnostics.reliable
    )
    log_q = again.to_arviz().sample_stats["log_q"][0]
    assert log_q.values == pytest.approx(stats.norm(0, 0.0975**0.5).logpdf(x).sum(1), abs=1e-3)


@pytest.mark.parametrize("correction", ["auto", "mcmc"])
def test_a_wrong_guide_is_corrected(correction):
    result = check(mean_field_optimum(), correction=correction)
    assert result.diagnostics.reliable
    torch.testing.assert_close(result.get_samples()["x"].T.cov(), COVARIANCE, atol=0.08, rtol=0)


def test_a_right_guide_of_pyros_passes():
    laplace = autoguide.AutoLaplaceApproximation(ridge, init_loc_fn=autoguide.init_to_mean)
    laplace()
    assert check(laplace.laplace_approximation()).diagnostics.reliable


def scaled(y):
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", len(y), subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(0.0, 1.0)), scale), obs=y[rows])


@pytest.mark.parametrize("kind", ["AutoNormalMessenger", "AutoGaussianCopulaBP"])
def test_a_subsampled_guide_is_judged_on_all_rows(kind):
    y = torch.tensor([3.0, -2.0, 0.5, 1.0])
    guide = (getattr(autoguide, kind, None) or AutoGaussianCopulaBP)(scaled, init_scale=0.01)
    guide(y)
    with pytest.warns(UnreliableFitWarning, match="off by"):
        assert check(guide, y).get_samples()["z"].shape == (4000, 4)


@pytest.mark.parametrize(
    "kind",
    ["AutoDiagonalNormal", "AutoLowRankMultivariateNormal", "AutoIAFNormal", "AutoStructured"],
)
def test_untrained_guides_of_pyros_fail(kind):
    guide = getattr(autoguide, kind)(ridge)
    guide()
    with pytest.warns(UnreliableFitWarning, match="off by"):
        check(guide)


def test_a_guide_that_is_perfect_in_one_of_two_modes_fails(started):
    def model():
        root = pyro.sample("root", dist.Normal(0.0, 2.0))
        pyro.sample("square", dist.Normal(root**2, 0.1), obs=torch.tensor(4.0))

    with pytest.warns(UnreliableFitWarning, match="2 modes"):
        check(started(model))
    assert check(started(model, copula="mixture")).diagnostics.reliable


def test_the_models_own_parameters_stay_as_they_were_trained(started):
    def model():
        x = pyro.sample("x", dist.Normal(pyro.param("mean", torch.tensor(0.0)), 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(4.0))

    result = check(started(model), correction="auto")
    assert result.params["mean"] == pyro.param("mean") == 0
    assert result.get_samples()["x"].mean() == pytest.approx(2.0, abs=0.03)


def test_no_guide_passes_where_the_posterior_is_unknown(started):
    with pytest.warns(UnreliableFitWarning, match="could not be checked"):
        check(started(ridge), max_seconds=1e-6)


def test_what_cannot_be_judged_is_refused():
    delta = autoguide.AutoDelta(ridge)
    with pytest.raises(ValueError, match="has not seen its model"):
        check(delta)
    delta()
    with pytest.raises(ValueError, match=r"AutoDelta gives site 'x' one value.*AutoNormal"):
        check(delta)
    with pytest.raises(ValueError, match="use fit"):
        check(ridge)


def test_a_list_of_guides_is_drawn_from_in_one_batch():
    runs = []

    def model():
        runs.append(None)
        pyro.sample("a", dist.Normal(0.0, 0.1))
        with pyro.plate("rows", 3):
            pyro.sample("b", dist.LogNormal(0.0, 1.0))

    guide = autoguide.AutoGuideList(model)
    guide.append(
        autoguide.AutoNormal(
            pyro.poutine.block(model, expose=["a"]), init_loc_fn=autoguide.init_to_mean
        )
    )
    guide.append(AutoGaussianCopulaBP(pyro.poutine.block(model, hide=["a"])))
    guide()
    result = check(guide)
    assert result.diagnostics.elbo == pytest.approx(0, abs=0.05) and len(runs) < 1000
