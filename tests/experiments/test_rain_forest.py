import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from scipy import stats

from pyro_vgc.experiments.rain_forest import load_data, model

TAU = torch.tensor([0.4, 2.3, 5.0])
BETA = torch.tensor([[3.2, 0.0, -0.4], [2.9, 0.3, -0.2], [1.0, -0.5, 0.1]])


@pytest.fixture(params=[torch.float32, torch.float64], ids=str)
def default_dtype(request):
    before = torch.get_default_dtype()
    torch.set_default_dtype(request.param)
    yield request.param
    torch.set_default_dtype(before)


def scipy_log_joint(tau, beta):
    elevation, trees = (column.double().numpy() for column in load_data())
    tau, beta = tau.item(), beta.double().numpy()
    rate = np.exp(np.polynomial.polynomial.polyval(elevation, beta))
    prior = stats.expon.logpdf(tau) + stats.norm.logpdf(beta, scale=np.sqrt(tau)).sum()
    return prior + stats.poisson.logpmf(trees, rate).sum()


def test_table(default_dtype):
    elevation, trees = load_data()
    assert elevation.shape == trees.shape == (200,)
    assert elevation.dtype == trees.dtype == default_dtype
    assert trees.sum() == 3570
    assert torch.equal(trees, trees.round().abs())
    assert elevation.mean().item() == pytest.approx(0, abs=1e-6)
    assert elevation.std().item() == pytest.approx(1, abs=1e-6)


def test_table_starts_in_the_north_west_like_the_authors():
    elevation, trees = load_data()
    assert trees[:3].tolist() == [24, 45, 40]
    assert elevation[:3].tolist() == pytest.approx([-0.675144, 0.049975, 0.439216], abs=1e-6)


@pytest.mark.parametrize(("tau", "beta"), list(zip(TAU, BETA, strict=True)))
def test_log_density_matches_scipy(default_dtype, tau, beta):
    point = {"tau": tau.to(default_dtype), "beta": beta.to(default_dtype)}
    found = poutine.trace(poutine.condition(model, point)).get_trace(*load_data()).log_prob_sum()
    tolerance = 100 * torch.finfo(default_dtype).eps
    assert found.item() == pytest.approx(scipy_log_joint(tau, beta), rel=tolerance)


def test_vectorised_particles_each_get_their_own_density():
    particles = poutine.condition(model, {"tau": TAU[:, None], "beta": BETA[:, None]})
    with pyro.plate("particles", len(TAU), dim=-2):
        trace = poutine.trace(particles).get_trace(*load_data())
    trace.compute_log_prob()
    found = sum(trace.nodes[site]["log_prob"].sum(-1) for site in ["tau", "beta", "trees"])
    expected = [scipy_log_joint(tau, beta) for tau, beta in zip(TAU, BETA, strict=True)]
    assert found.tolist() == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_counts_follow_each_draws_rate(parallel):
    pyro.set_rng_seed(0)
    elevation, _ = load_data()
    trees = Predictive(model, {"tau": TAU, "beta": BETA}, parallel=parallel)(elevation)["trees"]
    assert trees.shape == (3, 200)
    expected = (BETA @ torch.stack([elevation**power for power in range(3)])).exp().sum(-1)
    assert ((trees.sum(-1) - expected).abs() < 4 * expected.sqrt()).all()


def test_latents_follow_the_dtype_of_the_data():
    pyro.set_rng_seed(0)
    trace = poutine.trace(model).get_trace(*(column.double() for column in load_data()))
    assert trace.nodes["tau"]["value"].dtype == trace.nodes["beta"]["value"].dtype == torch.float64
