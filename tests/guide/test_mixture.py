"""The guide with a mixture, with margins of two modes, and on a circle."""

import copy
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from posteriors import shapes
from pyro.infer import Predictive, Trace_ELBO, TraceEnum_ELBO
from scipy import stats

import pyro_vgc
from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.experiments import horseshoe

pytestmark = pytest.mark.usefixtures("float64")
LEVELS = [0.001, 0.1, 0.29, 0.31, 0.5, 0.99]


def two_peaks(offset=0.0):
    parts = dist.Normal(torch.tensor([-6.0, 4.0]), torch.tensor([0.5, 1.0]))
    pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), parts))
    pyro.factor("level", torch.tensor(offset))


def exact_cdf(x):
    return 0.3 * stats.norm.cdf(x, -6, 0.5) + 0.7 * stats.norm.cdf(x, 4, 1)


def test_every_method_describes_the_mixture(started):
    guide = started(two_peaks, copula="mixture")
    assert exact_cdf(guide.quantiles(LEVELS)["x"]) == pytest.approx(LEVELS, abs=2e-3)
    assert exact_cdf(guide.median()["x"]) == pytest.approx(0.5, abs=2e-3)
    assert stats.kstest(guide.get_samples(2000)["x"], exact_cdf).pvalue > 0.5
    assert (
        stats.kstest(
            Predictive(two_peaks, guide=guide, num_samples=200)()["x"].ravel(), exact_cdf
        ).pvalue
        > 0.01
    )
    x = torch.tensor([-6.5, 3.0])
    density = 0.3 * stats.norm.pdf(x, -6, 0.5) + 0.7 * stats.norm.pdf(x, 4, 1)
    for found in (guide.log_prob({"x": x}), guide.marginal("x").log_prob(x)):
        assert found.exp().numpy() == pytest.approx(density, rel=0.02)
    assert pyro_vgc.to_arviz(guide, num_samples=10).posterior["x"].shape == (1, 10)


@pytest.mark.parametrize("loss", [Trace_ELBO, TraceEnum_ELBO])
@pytest.mark.filterwarnings("ignore:TraceEnum_ELBO found no sample sites")
def test_the_shares_gradient_ignores_the_level_of_the_elbo(loss, started):
    guide = started(two_peaks, -1000.0, copula="mixture")
    logits, elbo = guide.family.logits, loss(500, vectorize_particles=True, max_plate_nesting=0)
    logits.data.zero_()
    for _ in range(2):  # the first sets the baseline
        (found,) = torch.autograd.grad(elbo.differentiable_loss(two_peaks, guide, -1000.0), logits)
    log_shares = guide.get_posterior().log_shares
    divergence = log_shares.exp() @ (log_shares - torch.tensor([0.7, 0.3]).log())
    torch.testing.assert_close(found, torch.autograd.grad(divergence, logits)[0], rtol=0.1, atol=0)


def test_conditional_components_train(solved, started, train):
    model, score = solved(shapes.PROBLEMS["one_factor"])
    guide = started(model, copula="mixture")
    train(model, guide, steps=60)
    assert "conditional" in str(guide) and score(guide.get_samples(2000)) < 0.05


def test_components_raise_the_horseshoes_elbo():
    result = pyro_vgc.fit(horseshoe.model, copula="mixture", progress=False)
    assert 0.13 < result.diagnostics.elbo < horseshoe.log_evidence() + 0.005


def wind():
    direction = pyro.sample("direction", dist.VonMises(0.0, 0.5))
    pyro.sample("y", dist.VonMises(direction, 20.5), obs=torch.tensor(np.pi))


@pytest.mark.parametrize(("model", "options"), [(two_peaks, {"copula": "mixture"}), (wind, {})])
def test_what_was_chosen_is_saved(model, options, started, tmp_path):
    guide = started(model, **options)
    pyro.get_param_store().save(tmp_path / "store.pt")
    loaded = AutoGaussianCopulaBP(model)
    loaded.load_state_dict(guide.state_dict())
    twins = [loaded, copy.deepcopy(guide), pickle.loads(pickle.dumps(guide))]
    expected = guide.quantiles(LEVELS)
    pyro.clear_param_store()
    pyro.get_param_store().set_state(torch.load(tmp_path / "store.pt", weights_only=False))
    for twin in [*twins, started(model, **options)]:
        torch.testing.assert_close(twin.quantiles(LEVELS), expected)


def test_an_angle_across_the_cut_has_one_mode(started, train):
    guide = started(wind)
    train(wind, guide, steps=100)

    def cdf(x):  # VonMises(π, 20), wrapped to (−π, π)
        return (stats.vonmises.cdf(x % (2 * np.pi) - np.pi, 20) + 0.5) % 1

    margin, x = guide.marginal("direction"), torch.tensor([-3.0, 2.8])
    assert stats.kstest(guide.get_samples(2000)["direction"].numpy(), cdf).statistic < 0.03
    assert margin.cdf(x).numpy() == pytest.approx(cdf(x.numpy()), abs=0.02)
    torch.testing.assert_close(margin.icdf(margin.cdf(x)), x)
    assert margin.log_prob(x).numpy() == pytest.approx(
        stats.vonmises.logpdf(x - np.pi, 20), abs=0.1
    )
    assert guide.median()["direction"].abs() > 3.1


def test_bernstein_margins_start_with_both_modes(solved, started):
    model, score = solved(shapes.PROBLEMS["spike_and_slab"])
    guide = started(model, degree=30)
    assert "mixture" not in str(guide) and score(guide.get_samples(4000)) < 0.12


def test_what_a_mixture_cannot_do_is_refused(solved, started):
    def subsampled():
        with pyro.plate("rows", 10, subsample_size=2):
            pyro.sample("z", dist.Normal(0.0, 1.0))

    with pytest.raises(ValueError, match="site 'z' is subsampled"):
        started(subsampled, copula="mixture")
    with pytest.raises(ValueError, match="too many modes"):
        started(solved(shapes.PROBLEMS["spike_and_slab"])[0], copula="mixture")
    with pytest.raises(ValueError, match="init_scale contradicts"):
        AutoGaussianCopulaBP(two_peaks, copula="mixture", init_scale=0.1)
