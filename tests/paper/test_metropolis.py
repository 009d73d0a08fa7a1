import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.paper import IndependenceMH

COUNTS = torch.tensor([0.0, 2.0, 1.0])


def poisson(counts):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    with pyro.plate("rows", len(counts)):
        pyro.sample("counts", dist.Poisson(rate), obs=counts)


def started(model, *args, **options):
    guide = AutoGaussianCopulaBP(model, **options)
    guide(*args)
    return guide


def run(guide, *args, count=10_000, warm_up=100, **options):
    mcmc = MCMC(IndependenceMH(guide), count, warm_up, disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def distance(draws, exact):
    return stats.kstest(draws.numpy(), exact.cdf).statistic


def test_it_corrects_a_poor_guide(dtype):
    counts, exact = COUNTS.to(dtype), stats.gamma(5, scale=1 / 4)
    guide = started(poisson, counts, init_loc_fn=lambda site: torch.tensor(2.5), init_scale=1.2)
    assert distance(guide.get_samples(4000)["rate"], exact) > 0.3
    mcmc = run(guide, counts)
    draws = mcmc.get_samples()["rate"]
    assert draws.dtype == dtype
    assert distance(draws, exact) < 0.03
    diagnostics = mcmc.diagnostics()
    moved = float((draws.diff() != 0).float().mean())
    assert diagnostics["acceptance rate"]["chain 0"] == pytest.approx(moved, abs=2e-4)
    stays = draws.unique_consecutive(return_counts=True)[1]
    assert diagnostics["longest stay"]["chain 0"] == stays.max()


def test_an_exact_guide_is_always_accepted(float64):
    def model():
        pyro.sample("x", dist.LogNormal(1.0, 0.5))

    mcmc = run(started(model, margins="gaussian"), count=500)
    assert mcmc.diagnostics()["acceptance rate"]["chain 0"] > 0.99


def test_dependent_supports_and_shapes():
    def model():
        top = pyro.sample("top", dist.Gamma(2.0, 1.0))
        pyro.sample("below", dist.Uniform(0.0, top))
        pyro.sample("shares", dist.Dirichlet(torch.tensor([2.0, 3.0, 4.0])))

    draws = run(started(model, margins="gaussian", init_scale=1.3), count=60_000).get_samples()
    assert (draws["below"] < draws["top"]).all()
    assert distance(draws["below"], stats.expon()) < 0.05
    assert distance(draws["shares"][:, 0], stats.beta(2, 7)) < 0.05


def test_points_that_the_model_rules_out_are_rejected():
    def plain(cut):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("wall", torch.where(x > cut, 0.0, -math.inf))

    guide = started(plain, -math.inf)
    assert distance(run(guide, 0.0, count=5000).get_samples()["x"], stats.halfnorm()) < 0.04
    with pytest.raises(ValueError, match="zero or NaN at all"):
        run(guide, 100.0)


def test_the_model_runs_once_per_batch_and_seeds_repeat():
    calls = []

    def counted():
        calls.append(None)
        poisson(COUNTS)

    guide, chains = started(counted), []
    for _ in range(2):
        calls.clear()
        pyro.set_rng_seed(1)
        chains.append(run(guide, count=3000).get_samples()["rate"])
        assert len(calls) < 30
    assert torch.equal(*chains)


def test_initial_params_are_on_the_models_scale():
    # The guide is so narrow that a point in its tail outweighs every proposal.
    guide = started(poisson, COUNTS, init_scale=0.05)
    mcmc = run(guide, COUNTS, count=5, warm_up=0, initial_params={"rate": torch.tensor(3.0)})
    assert mcmc.get_samples()["rate"].tolist() == pytest.approx([3.0] * 5)
    with pytest.raises(ValueError, match="initial_params.*model's own scale"):
        run(guide, COUNTS, initial_params={"rate": torch.tensor(-1.0)})


@pytest.mark.filterwarnings("ignore:num_chains=2 is more than")
def test_chains_differ(monkeypatch):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 1)
    mcmc = run(started(poisson, COUNTS), COUNTS, count=1000, num_chains=2)
    first, second = mcmc.get_samples(group_by_chain=True)["rate"]
    assert not torch.equal(first, second)
    assert mcmc.diagnostics()["rate"]["r_hat"] < 1.02


def test_a_subsampled_model_is_judged_on_all_its_rows():
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("rows", 3, subsample_size=1) as rows:
            pyro.sample("counts", dist.Poisson(rate), obs=COUNTS[rows])

    draws = run(started(model), count=4000).get_samples()["rate"]
    assert distance(draws, stats.gamma(5, scale=1 / 4)) < 0.04


def test_bad_input():
    def batch(rows):
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        with pyro.plate("rows", 3, subsample=rows):
            pyro.sample("counts", dist.Poisson(rate), obs=COUNTS[rows])

    with pytest.raises(ValueError, match="cover every row"):
        run(started(batch, torch.tensor([0])), torch.tensor([0]))
    with pytest.raises(ValueError, match="loaded without its model or its arguments"):
        run(pickle.loads(pickle.dumps(started(lambda: poisson(COUNTS)))))
    with pytest.raises(RuntimeError, match="has not seen its model"):
        run(AutoGaussianCopulaBP(poisson), COUNTS)
    with pytest.raises(ValueError, match="batch_size must be an integer"):
        IndependenceMH(AutoGaussianCopulaBP(poisson), batch_size=0)
    with pytest.raises(ValueError, match="guide must be"):
        IndependenceMH(poisson)
