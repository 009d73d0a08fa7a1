import copy

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.nn import PyroModule, PyroParam, PyroSample
from pyro.optim import Adam
from torch import nn

from pyro_vgc import AutoGaussianCopulaBP, fit, load

Y = torch.linspace(1, 5, 99)


def normal_mean(batch=None):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 99, subsample_size=batch) as rows:
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[rows])


@pytest.mark.parametrize(
    ("of_model", "of_guide", "of_given_model", "sd"),
    [(0.01, 0.01, 0.01, 0.1), (0.01, 0.01, 1.0, 0.1), (0.01, 1.0, 0.01, 1.0)],
)
def test_scales_mean_what_they_mean_to_the_elbo(of_model, of_guide, of_given_model, sd, train):
    guide = AutoGaussianCopulaBP(poutine.scale(normal_mean, scale=of_given_model))
    train(
        poutine.scale(normal_mean, scale=of_model), poutine.scale(guide, scale=of_guide), steps=30
    )
    posterior = guide.get_posterior()
    assert [posterior.mean.item(), posterior.stddev.item()] == pytest.approx([2.97, sd], rel=0.1)


def test_a_seed_on_the_model_fixes_its_own_noise_and_not_the_guides():
    def model(batch=None):
        shift = torch.randn(())
        with pyro.plate("rows", 20, subsample_size=batch):
            pyro.sample("z", dist.Normal(shift, 1.0))

    seeded = poutine.seed(model, rng_seed=5)
    guide = AutoGaussianCopulaBP(seeded)
    traces = [poutine.trace(guide).get_trace(4).nodes for _ in range(8)]
    assert len({tuple(nodes["rows"]["value"].tolist()) for nodes in traces}) == 8
    assert len({float(nodes["z"]["value"][0].detach()) for nodes in traces}) == 8
    z = fit(seeded, progress=False).get_samples()["z"]
    shift = float(torch.randn((), generator=torch.Generator().manual_seed(5)))
    assert [float(z.mean()), float(z.std())] == pytest.approx([shift, 1], abs=0.02)


def shifted(initial):
    def model():
        x = pyro.sample("x", dist.Normal(pyro.param("w", initial()) + pyro.param("v", Y[0] * 0), 1))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(4.0))

    return model


@pytest.mark.parametrize("block", [{"hide_types": ["param"]}, {"expose": ["x", "y"]}])
def test_blocked_parameters_are_not_learnt(block):
    result = fit(poutine.block(shifted(lambda: Y[0]), **block), progress=False)
    assert not result.params
    assert float(result.get_samples()["x"].mean()) == pytest.approx(2.5, abs=0.02)


@pytest.mark.parametrize(
    "initial",
    [lambda: torch.randn(()), lambda: torch.tensor(np.random.rand())],  # noqa: NPY002
)
def test_a_random_initial_value_is_no_randomness_of_the_model(initial):
    params = fit(shifted(initial), progress=False).params
    assert float(params["w"] + params["v"]) == pytest.approx(4, abs=0.1)


class Spread(PyroModule):
    def __init__(self):
        super().__init__()
        self.inner = PyroModule()
        self.inner.sd = PyroParam(torch.tensor(1.0), dist.constraints.interval(0.0, 5.0))
        self.mean = PyroSample(dist.Normal(0.0, 100.0))

    def forward(self, y):
        mean = self.mean
        with pyro.plate("rows", 99):
            pyro.sample("y", dist.Normal(mean, self.inner.sd), obs=y)


@pytest.mark.parametrize("is_local", [False, True])
def test_a_modules_parameters_are_reported_constrained_and_left_alone(is_local, tmp_path):
    with pyro.settings.context(module_local_params=is_local):
        result = fit(model := Spread(), Y, progress=False)
        result.save(tmp_path / "fit.pt")
        for each in (result, load(tmp_path / "fit.pt", Spread())):
            assert float(each.params["inner.sd"]) == pytest.approx(float(Y.std()), abs=0.02)
            assert float(each.predict(None)["y"].std()) == pytest.approx(float(Y.std()), abs=0.03)
        assert model.inner.sd.item() == pytest.approx(1)


@pytest.mark.parametrize("is_local", [False, True])
def test_model_and_guide_train_as_members_of_one_module(is_local):
    with pyro.settings.context(module_local_params=is_local):
        both = PyroModule()
        both.model = Spread()
        both.guide = AutoGaussianCopulaBP(both.model)
        loss = Trace_ELBO()(both.model, both.guide)
        loss(Y)
        optimiser = torch.optim.Adam(both.parameters(), lr=0.01)
        for _ in range(100):
            optimiser.zero_grad()
            loss(Y).backward()
            optimiser.step()
        assert float(both.guide.median()["model.mean"]) == pytest.approx(3, abs=0.05)
        assert both.model.inner.sd.item() == pytest.approx(float(Y.std()), abs=0.05)


@pytest.fixture
def normalised():
    norm = nn.BatchNorm1d(1, affine=False)

    def model(batch=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 99, subsample_size=batch) as rows:
            x = norm(Y[rows, None] + slope)[:, 0]
            pyro.sample("y", dist.Normal(slope * x, 1.0), obs=Y[rows])

    return norm, model


def test_buffers_are_left_as_they_were_found(normalised):
    norm, model = normalised
    before = copy.deepcopy(norm.state_dict())
    result = fit(model, progress=False)
    exact = 99 * float(Y.std(correction=0)) / 100
    assert float(result.get_samples()["slope"].mean()) == pytest.approx(exact, abs=0.01)
    assert result.diagnostics.why_slow is None
    result.predict(num_samples=3)
    torch.testing.assert_close(norm.state_dict(), before, rtol=0, atol=0)


def test_a_step_of_svi_updates_buffers_once(normalised, train):
    norm, model = normalised
    train(model, AutoGaussianCopulaBP(model), 10, steps=3, elbo=Trace_ELBO(max_plate_nesting=1))
    assert norm.num_batches_tracked == 3


@pytest.mark.parametrize("copula", ["full", "independent", "conditional", "mixture"])
def test_the_posterior_has_the_moments_of_its_draws(copula, started, train):
    def model():
        scale = pyro.sample("scale", dist.Gamma(2.0, 2.0))
        with pyro.plate("groups", 3):
            pyro.sample("effect", dist.Normal(1.0, scale**0.25))

    train(model, guide := started(model, copula=copula), steps=40)
    posterior = guide.get_posterior()
    draws = posterior.sample((100_000,))
    torch.testing.assert_close(posterior.mean, draws.mean(0), atol=0.025, rtol=0)
    torch.testing.assert_close(posterior.variance, draws.var(0), atol=0, rtol=0.05)


def test_with_no_latent_site_svi_learns_the_parameters_or_there_is_an_error():
    def model():
        pyro.sample("y", dist.Normal(pyro.param("w", torch.tensor(0.0)), 1.0), obs=Y[0])

    guide = AutoGaussianCopulaBP(model)
    svi = SVI(model, guide, Adam({"lr": 0.05}), Trace_ELBO())
    for _ in range(150):
        svi.step()
    assert pyro.param("w").item() == pytest.approx(1, abs=0.01)
    assert guide() == guide.median() == guide.quantiles([0.1]) == guide.get_samples(2) == {}
    assert copy.deepcopy(guide)() == {} and "GaussianCopula" in repr(guide)
    with pytest.raises(ValueError, match="no continuous latent site"):
        fit(model, progress=False)
    with pytest.raises(RuntimeError, match="no continuous latent site"):
        AutoGaussianCopulaBP(lambda: None)()
