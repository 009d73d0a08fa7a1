import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

from pyro_vgc import UnreliableFitWarning, fit, load, to_arviz


def error(draws, exact):
    levels = (np.arange(200) + 0.5) / 200
    return np.abs(np.quantile(draws, levels) - exact.ppf(levels)).mean() / exact.std()


def counts(y, *, exposure=1.0):
    rate = pyro.sample("rate", dist.Gamma(2.0, 0.01))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Poisson(rate * exposure), obs=y)


def posterior(y, exposure=1.0):
    return stats.gamma(2 + float(y.sum()), scale=1 / (0.01 + exposure * len(y)))


Y = torch.tensor([0.0, 1.0, 0.0])


@pytest.mark.parametrize("new", [Y[:2], torch.full((400,), 900.0)], ids=["fewer", "far"])
def test_it_is_right_for_the_new_data_and_leaves_the_old_result_alone(new):
    first = fit(counts, Y, progress=False, model_kwargs={"exposure": 7.0})
    before = first.get_samples()["rate"], first.guide.median()["rate"]
    second = first.refit(new, progress=False)
    assert second.diagnostics.reliable
    assert error(second.get_samples()["rate"], posterior(new)) < 0.05
    assert second.to_arviz().observed_data["y"].shape == new.shape
    torch.testing.assert_close((first.get_samples()["rate"], first.guide.median()["rate"]), before)


def test_data_changed_in_place_are_read_again_and_stay_out_of_the_old_result():
    y = Y.clone()
    first = fit(counts, y, progress=False)
    y += 5
    assert first.to_arviz().observed_data["y"].values.tolist() == Y.tolist()
    assert error(first.refit(y, progress=False).get_samples()["rate"], posterior(y)) < 0.05


def test_the_data_may_choose_the_sites_and_their_supports():
    def model(y):
        if y.sum() > 10:
            pyro.sample("y", dist.Normal(pyro.sample("rate", dist.Normal(0.0, 1.0)), 1.0), obs=y[0])
            pyro.sample("extra", dist.Beta(2.0, 5.0))
        else:
            counts(y)

    draws = fit(model, Y, progress=False).refit(Y - 30 * (Y - 0.9), progress=False).get_samples()
    assert error(draws["rate"], stats.norm(13.5, 0.5**0.5)) < 0.05
    assert error(draws["extra"], stats.beta(2, 5)) < 0.05


def test_a_mode_that_the_new_data_bring_is_found():
    def model(y, tilt):
        root = pyro.sample("root", dist.Normal(tilt, 1.0))
        pyro.sample("y", dist.Normal(root**2, 0.1), obs=y)

    first = fit(model, torch.tensor(4.0), 9.0, progress=False)
    assert len(first.diagnostics.modes) == 1
    root = first.refit(torch.tensor(4.0), 0.0, progress=False).get_samples()["root"]
    assert float((root > 0).float().mean()) == pytest.approx(0.5, abs=0.03)


def two_places(weight, width):
    x = pyro.sample("x", dist.Normal(0.0, 5.0).expand([2]).to_event(1))
    first, second = dist.Normal(-2.0, 0.3), dist.Normal(2.0, width)
    pyro.factor("f", torch.logaddexp(first.log_prob(x).sum(), weight + second.log_prob(x).sum()))


@pytest.mark.parametrize("width", [0.2, 0.3])
def test_a_mode_is_found_though_nothing_has_changed_about_the_old_one(width, float64):
    result = fit(two_places, -1e6, width, progress=False)
    assert len(result.diagnostics.modes) == 1
    x = result.refit(0.0, width, progress=False).get_samples()["x"]
    assert float((x[:, 0] > 0).double().mean()) == pytest.approx(0.5, abs=0.03)


def test_it_stays_right_as_small_changes_add_up(float64):
    y = dist.Poisson(50.0).sample((400,))
    result = fit(counts, y[:100], progress=False)
    for size in range(110, 300, 10):
        result = result.refit(y[:size], progress=False)
        assert error(result.get_samples()["rate"], posterior(y[:size])) < 0.05


@pytest.mark.parametrize(("size", "shift"), [(60, 0.0), (80, 300.0)])
def test_a_hierarchy_at_another_size_and_place(size, shift, float64):
    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 1e4))
        spread = pyro.sample("spread", dist.LogNormal(0.0, 1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(mean, spread)), 1.0), obs=y)

    y = shift + (2 + shift / 10) * torch.randn(size)
    result = fit(model, 2 * torch.randn(60), progress=False).refit(y, progress=False)
    grid = np.linspace(0.01, 80, 40_000)
    variance = 1 + grid**2
    log_mass = -(size - 1) / 2 * (np.log(variance) + float(y.var()) / variance)
    mass = np.exp(log_mass - log_mass.max()) * stats.lognorm(1).pdf(grid)
    exact = stats.rv_histogram((mass[:-1], grid), density=False)
    assert result.diagnostics.reliable and error(result.get_samples()["spread"], exact) < 0.06


def test_its_own_check_can_fail():
    def model(y):
        rate = pyro.sample("rate", dist.ImproperUniform(dist.constraints.positive, (), ()))
        pyro.factor("prior", -rate.log())
        pyro.sample("y", dist.Poisson(rate), obs=y)

    first = fit(model, torch.tensor(5.0), progress=False)
    with pytest.warns(UnreliableFitWarning) as caught:
        assert not first.refit(torch.tensor(0.0), progress=False).diagnostics.reliable
    assert [warning.filename for warning in caught] == [__file__]


def test_options_carry_over_from_a_stored_result_unless_given(tmp_path):
    first = fit(counts, Y, progress=False, num_samples=300, degree=4)
    first.save(tmp_path / "fit.pt")
    for stored in (load(tmp_path / "fit.pt", counts), pickle.loads(pickle.dumps(first))):
        again = stored.refit(Y + 1, progress=False, model_kwargs={"exposure": 2.0})
        assert len(again.get_samples()["rate"]) == 300 and "bernstein(4)" in repr(again.guide)
        assert error(again.get_samples()["rate"], posterior(Y + 1, 2.0)) < 0.15
    other = first.refit(Y, progress=False, degree=6, num_samples=50, correction="mcmc")
    assert "bernstein(6)" in repr(other.guide) and other.diagnostics.correction == "mcmc"
    with pytest.raises(TypeError, match="refit has no option 'exposure'.*model_kwargs"):
        first.refit(Y, exposure=2.0)
    with pytest.raises(TypeError, match="Did you mean 'degree'"):
        first.refit(Y, degre=2)


def shifted(y):
    total = pyro.param("shift", torch.zeros(())) + pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.sample("y", dist.Normal(pyro.deterministic("total", total), 1.0), obs=y)


def test_each_results_guide_sees_the_parameters_learnt_with_it(tmp_path, train):
    first = fit(shifted, torch.tensor(3.0), progress=False)
    second = first.refit(torch.tensor(-5.0), progress=False)
    first.save(tmp_path / "fit.pt")
    for result, exact in [(first, 3), (second, -5), (load(tmp_path / "fit.pt", shifted), 3)]:
        assert result.guide.get_samples(500)["total"].mean() == pytest.approx(exact, abs=0.1)
        assert to_arviz(result.guide).posterior["total"].mean() == pytest.approx(exact, abs=0.1)
    train(shifted, first.guide, torch.tensor(3.0), steps=1)
    assert first.guide.get_samples(500)["total"].mean() == pytest.approx(0, abs=0.1)
