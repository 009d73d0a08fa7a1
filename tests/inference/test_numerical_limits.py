import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats

from pyro_vgc import AutoGaussianCopulaBP, UnreliableFitWarning, check, fit, load


@pytest.mark.parametrize("start", ["fit", "guide"])
def test_a_model_that_could_stall_is_never_run_at_absurd_values(start):
    times, rates = torch.tensor([0.5, 1.0, 2.0]), []
    y = (-3 * times).exp()

    def model():
        rate = pyro.sample("rate", dist.LogNormal(0.0, 1.0))
        rates.append(rate.item())
        pyro.sample("y", dist.Normal((-rate * times).exp(), 0.01).to_event(1), obs=y)

    def density(rate):
        curve = np.exp(-rate * times.double().numpy())
        return stats.lognorm(1).pdf(rate) * stats.norm(curve, 0.01).pdf(y.double()).prod()

    if start == "fit":
        draws = fit(model, progress=False, num_samples=500).get_samples()
    else:
        (guide := AutoGaussianCopulaBP(model))()
        draws = guide.get_samples(500)
    exact = integrate.quad(lambda r: r * density(r), 2, 4)[0] / integrate.quad(density, 2, 4)[0]
    assert float(draws["rate"].mean()) == pytest.approx(exact, abs=0.015)
    assert np.abs(np.log(rates)).max() < 6


def test_the_region_of_trust_follows_data_far_beyond_the_prior():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        x.item()
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(400.0))

    x = fit(model, progress=False, num_samples=500).get_samples()["x"]
    assert [float(x.mean()), float(x.var())] == pytest.approx([200, 0.5], abs=0.07)


COUNTS = torch.tensor(stats.poisson(3e6).rvs(200, random_state=0), dtype=torch.float32)
LOG_FACTORIALS = (COUNTS + 1).lgamma()


def large_counts():
    level = pyro.sample("level", dist.Normal(0.0, 10.0))
    rate = pyro.deterministic("rate", 3e6 * (level / 1e4).exp().float())
    pyro.factor("counts", (COUNTS * rate.log() - rate - LOG_FACTORIALS).sum())


def test_large_counts_go_on_in_float64_and_come_back_in_float32(tmp_path):
    result = fit(large_counts, progress=False)
    assert "float64" in result.diagnostics.verdict
    assert torch.get_default_dtype() == COUNTS.dtype == torch.float32
    result.save(tmp_path / "fit.pt")
    for each in (
        result,
        load(tmp_path / "fit.pt", large_counts),
        pickle.loads(pickle.dumps(result)),
    ):
        draws = each.get_samples() | {"guide": each.guide.median()["level"]} | each.predict()
        assert {value.dtype for value in draws.values()} == {torch.float32}
        rate, sd = draws["rate"].double(), np.sqrt(3e6 / 200)
        assert float(rate.mean()) == pytest.approx(float(COUNTS.double().mean()), abs=0.05 * sd)
        assert float(rate.std()) == pytest.approx(sd, rel=0.04)
    assert check(result.guide, progress=False).diagnostics.reliable


def test_a_kernel_with_no_factor_in_float32_and_a_module_that_stays_float32():
    x = torch.linspace(0, 1, 12)
    y, layer = torch.zeros(12), torch.nn.Linear(1, 1).requires_grad_(False)
    kernel = lambda x: (-((x[:, None] - x) ** 2)).exp() + 1e-9 * torch.eye(12)  # noqa: E731

    def model():
        height = pyro.sample("height", dist.LogNormal(0.0, 1.0))
        white = pyro.sample("white", dist.Normal(0.0, 1.0).expand([12]).to_event(1))
        f = pyro.deterministic("f", torch.linalg.cholesky(kernel(x)) @ white)
        pyro.sample("y", dist.Normal(f + 0 * layer(height[None]), 1.0).to_event(1), obs=y + 1)

    f = fit(model, progress=False).get_samples()["f"]
    k = kernel(x.double()).numpy()
    assert f.dtype == layer.weight.dtype == torch.float32
    np.testing.assert_allclose(
        f.mean(0), k @ np.linalg.solve(k + np.eye(12), np.ones(12)), atol=0.03
    )


def test_draws_that_float32_cannot_hold_are_still_flagged():
    def model():
        x = pyro.sample("x", dist.Normal(1e6, 1.0))
        pyro.sample("y", dist.Normal(x, 0.01), obs=torch.tensor(1e6))

    with pytest.warns(UnreliableFitWarning, match="limits of float32.*'x'"):
        assert fit(model, progress=False).get_samples()["x"].dtype == torch.float32
