import copy
import io
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch

from pyro_vgc import AutoGaussianCopulaBP


def model(centre):
    scale = pyro.sample("scale", dist.Uniform(1.0, 3.0))
    with pyro.plate("rows", 2):
        pyro.sample("x", dist.Normal(centre, scale))


def other_model(centre):
    model(-centre)


def summary(guide, *args):
    return guide.quantiles([0.1, 0.5, 0.9], *args), guide.copula_correlation()


@pytest.fixture
def guide(train):
    guide = AutoGaussianCopulaBP(model)
    train(model, guide, 100.0, steps=15)
    return guide


def through_state_dict(guide):
    file = io.BytesIO()
    torch.save(guide.state_dict(), file)
    file.seek(0)
    twin = AutoGaussianCopulaBP(model)
    twin.load_state_dict(torch.load(file, weights_only=True))
    return twin


def through_pickle(guide):
    return pickle.loads(pickle.dumps(guide))


def through_pickle_without_the_model(guide):
    guide.model = lambda centre: model(centre)
    return through_pickle(guide)


@pytest.mark.parametrize(
    "make_twin",
    [through_state_dict, copy.deepcopy, through_pickle, through_pickle_without_the_model],
)
def test_a_twin_is_equal_resumes_and_leaves_the_original_alone(make_twin, guide, train):
    before = summary(guide)
    twin = make_twin(guide)
    torch.testing.assert_close(summary(twin), before, rtol=0, atol=0)
    losses = []
    for each in (twin, guide):
        torch.testing.assert_close(summary(guide), before, rtol=0, atol=0)
        pyro.set_rng_seed(1)
        losses.append(train(model, each, 100.0, steps=5))
    assert losses[0] == pytest.approx(losses[1])
    assert not torch.equal(summary(twin)[1], before[1])


def test_the_parameter_store_restores_live_and_new_guides(guide, train, tmp_path):
    store, before = pyro.get_param_store(), summary(guide)
    store.save(tmp_path / "store")
    train(model, guide, 100.0, steps=5)
    store.load(tmp_path / "store")
    torch.testing.assert_close(summary(guide), before, rtol=0, atol=0)

    store.clear()
    store.load(tmp_path / "store")
    new = AutoGaussianCopulaBP(model)
    new(0.0)  # other data, so a start of its own would differ
    torch.testing.assert_close(summary(new), before, rtol=0, atol=0)
    train(model, new, 100.0, steps=5)
    guide(100.0)
    torch.testing.assert_close(summary(guide), before, rtol=0, atol=0)


def test_two_guides_with_the_same_site_names_share_nothing(guide, train, tmp_path):
    before = summary(guide)
    second = AutoGaussianCopulaBP(other_model)
    train(other_model, second, 100.0, steps=5)
    guide(100.0)
    torch.testing.assert_close(summary(guide), before, rtol=0, atol=0)
    assert second.median()["x"].max() < -90

    pyro.get_param_store().save(tmp_path / "store")
    pyro.clear_param_store()
    pyro.get_param_store().load(tmp_path / "store")
    restored = AutoGaussianCopulaBP(other_model)
    restored(100.0)
    torch.testing.assert_close(summary(restored), summary(second), rtol=0, atol=0)


def test_clearing_the_store_loses_nothing(guide):
    before = summary(guide)
    pyro.clear_param_store()
    guide(100.0)
    torch.testing.assert_close(summary(guide), before, rtol=0, atol=0)
    assert "AutoGaussianCopulaBP.0.gaussian.loc" in pyro.get_param_store()


def test_a_state_that_does_not_fit_is_refused(guide):
    with pytest.raises(ValueError, match=r"'scale' was saved as .*bernstein\(10\).*bernstein\(4\)"):
        AutoGaussianCopulaBP(model, degree=4).load_state_dict(guide.state_dict())
    stranger = AutoGaussianCopulaBP(lambda: pyro.sample("w", dist.Normal(0.0, 1.0)))
    stranger.load_state_dict(guide.state_dict())
    with pytest.raises(ValueError, match="'w' was not there"):
        stranger()


def test_changing_dtype(guide, train, float64):
    before = summary(guide)
    guide.double()
    torch.testing.assert_close(summary(guide), before, check_dtype=False, rtol=1e-5, atol=1e-5)
    train(model, guide, 100.0, steps=2)
    assert guide(100.0)["x"].dtype == torch.float64


@pytest.mark.filterwarnings("ignore:`torch.jit.*deprecated", "ignore::torch.jit.TracerWarning")
def test_a_traced_guide_can_be_saved_as_a_sampler(guide):
    centre, file = torch.tensor(100.0), io.BytesIO()
    torch.jit.save(torch.jit.trace_module(guide, {"call": (centre,)}, check_trace=False), file)
    file.seek(0)
    draws = []
    for sampler in (guide, torch.jit.load(file)):
        pyro.set_rng_seed(3)
        draws.append(sampler.call(centre))
    torch.testing.assert_close(*draws)


def test_a_loaded_store_serves_a_guide_whose_first_call_is_for_prediction(tmp_path):
    def counts(y):
        pyro.sample("y", dist.Poisson(pyro.sample("rate", dist.Gamma(1.0, 1.0))), obs=y)

    def reloaded(**options):
        pyro.clear_param_store()
        pyro.get_param_store().load(tmp_path / "store")
        return AutoGaussianCopulaBP(counts, **options)

    AutoGaussianCopulaBP(counts)(torch.tensor(99.0))
    pyro.get_param_store().save(tmp_path / "store")
    predicted = pyro.infer.Predictive(counts, guide=reloaded(), num_samples=200)(None)
    assert predicted["y"].mean() == pytest.approx(50, abs=2)
    with pytest.warns(UserWarning, match="do not fit this guide"):
        reloaded(degree=4)(torch.tensor(99.0))
