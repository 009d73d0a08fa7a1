"""Pyro's own tools, and neural programs, take the guide as they take `AutoNormal`."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.contrib.epidemiology import compartmental, models
from pyro.contrib.forecast import Forecaster, ForecastingModel
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoGuideList
from pyro.nn import PyroModule, PyroSample
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from pyro_vgc import AutoGaussianCopulaBP


class Drift(ForecastingModel):
    def model(self, zeros, covariates):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
        with self.time_plate:
            shocks = pyro.sample("shocks", dist.Normal(zeros, 0.05).to_event(1))
        self.predict(dist.Normal(0.0, 0.1), (slope + shocks).cumsum(-2))


def test_a_forecaster_continues_a_line():
    line, covariates = 0.5 * torch.arange(1.0, 26.0)[:, None], torch.zeros(25, 0)
    guide = AutoGaussianCopulaBP(model := Drift())
    trained = Forecaster(model, line[:20], covariates[:20], guide=guide, num_steps=50, log_every=0)
    ahead = trained(line[:20], covariates, num_samples=300)
    torch.testing.assert_close(ahead.mean(0), line[20:], atol=0.1, rtol=0)


def test_an_epidemic_s_growth_is_found(monkeypatch, float64):
    monkeypatch.setattr(compartmental, "AutoNormal", AutoGaussianCopulaBP)
    cases = torch.poisson((0.14 * torch.arange(30.0)).exp())
    model = models.SimpleSIRModel(10_000, 7.0, cases)
    model.fit_svi(num_steps=100, num_particles=8, log_every=1000)
    # Growth at 0.14 a day, with recovery in 7 days.
    assert float(model.samples["R0"].median()) == pytest.approx(2, abs=0.7)


def test_a_trained_guide_runs_the_model_for_nothing_that_is_fixed(train):
    runs = []

    def model(y):
        runs.append(None)
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    train(model, guide := AutoGaussianCopulaBP(model), y := torch.tensor(2.0), steps=3)
    runs.clear()
    for found in (guide.median(), guide.median(y), guide.median("no", "such", "arguments")):
        assert float(found["x"]) == pytest.approx(1, abs=0.1)
    assert guide()["x"].shape == guide(y)["x"].shape == guide.quantiles([0.5])["x"][0].shape
    assert not runs


def test_a_support_that_moves_is_still_read_from_the_model(started):
    def model(top):
        pyro.sample("x", dist.Uniform(0.0, top))

    guide = started(model, torch.tensor(1.0))
    assert float(guide.median(torch.tensor(10.0))["x"]) == pytest.approx(5, abs=0.3)
    for method in (guide.median, partial(guide.get_samples, 1)):
        with pytest.raises(TypeError, match="tpo"):
            method(tpo=torch.tensor(10.0))


def test_a_bound_that_moves_out_of_sight_is_followed(train):
    settings = {"low": 0.0}

    def model():
        pyro.sample("x", dist.Uniform(settings["low"], settings["low"] + 1))

    train(model, guide := AutoGaussianCopulaBP(model), steps=50)
    settings["low"] = 100.0
    assert 100 < guide.median()["x"] < 101 and 100 < guide()["x"] < 101


def bayesian_layer(inputs, outputs):
    layer = PyroModule[nn.Linear](inputs, outputs, bias=False)
    layer.weight = PyroSample(dist.Normal(0.0, inputs**-0.5).expand([outputs, inputs]).to_event(2))
    return layer


class Regression(PyroModule):
    def __init__(self, net, rows):
        super().__init__()
        self.net, self.rows = net, rows

    def forward(self, x, y):
        mean = self.net(x)[:, 0]
        with pyro.plate("rows", self.rows, subsample_size=len(y)):
            pyro.sample("y", dist.Normal(mean, 0.3), obs=y)


def train_with_torch(model, guide, loader, epochs):
    loss = Trace_ELBO()(model, guide)
    loss(*next(iter(loader)))
    optimiser = torch.optim.Adam(loss.parameters(), 0.02)
    schedule = torch.optim.lr_scheduler.ExponentialLR(optimiser, 0.02 ** (1 / epochs))
    for _ in range(epochs):
        for batch in loader:
            optimiser.zero_grad()
            loss(*batch).backward()
            optimiser.step()
        schedule.step()


@pytest.mark.parametrize("is_local", [False, True])
def test_a_torch_optimiser_and_a_loader_find_a_linear_layer_s_posterior(is_local):
    x = torch.randn(400, 3)
    y = x @ torch.tensor([1.0, -2.0, 0.0]) + 0.3 * torch.randn(400)
    with pyro.settings.context(module_local_params=is_local):
        guide = AutoGaussianCopulaBP(model := Regression(bayesian_layer(3, 1), 400))
        train_with_torch(model, guide, DataLoader(TensorDataset(x, y), 100, shuffle=True), 200)
        draws = guide.get_samples(4000, x, y)["net.weight"][:, 0]
    covariance = (3 * torch.eye(3) + x.T @ x / 0.09).inverse()
    sds = covariance.diag().sqrt()
    assert ((draws.mean(0) - covariance @ x.T @ y / 0.09) / sds).abs().max() < 0.3
    # Unclipped, Adam remembers the first gradients: AutoNormal ends up to five times too wide.
    assert (draws.std(0) / sds).log().abs().max() < 0.7


def test_a_network_of_100_000_weights_learns_with_a_few_parameters_for_each():
    x = torch.randn(2000, 250)
    net = PyroModule[nn.Sequential](bayesian_layer(250, 400), nn.Tanh(), bayesian_layer(400, 1))
    guide = AutoGaussianCopulaBP(model := Regression(net, 10**6))
    train_with_torch(model, guide, DataLoader(TensorDataset(x, x[:, 0]), 200, shuffle=True), 15)
    assert sum(map(torch.numel, guide.parameters())) <= 5 * len(guide.labels())
    fresh = torch.randn(500, 250)
    mean = poutine.condition(lambda: model.net(fresh), guide.median())()[:, 0]
    assert (mean - fresh[:, 0]).square().mean() < 0.3


def test_an_encoder_has_the_rows_and_the_guide_the_rest(train):
    y, encoder = 3 + 2**0.5 * torch.randn(200), nn.Linear(1, 2)

    def model(y):
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 200, subsample_size=len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mean, 1.0)), 1.0), obs=y)

    def encode(y):
        loc, log_scale = pyro.module("encoder", encoder)(y[:, None] - 3).unbind(-1)
        with guide.plates["rows"]:
            pyro.sample("z", dist.Normal(loc + 3, log_scale.exp()))

    guide = AutoGuideList(model)
    guide.append(ours := AutoGaussianCopulaBP(poutine.block(model, expose=["mean"])))
    guide.append(encode)
    train(model, guide, steps=800, args_at=lambda step: (y[torch.randperm(200)[:100]],))
    low, middle, high = ours.quantiles([0.1587, 0.5, 0.8413])["mean"].tolist()
    assert middle == pytest.approx(float(y.mean()), abs=0.05)
    assert (high - low) / 2 == pytest.approx(200**-0.5, rel=0.25)  # given the rows, as mean field
    assert float(encoder.weight.detach()[0]) == pytest.approx(0.5, abs=0.05)


def hierarchy(y):
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, spread)), 1.0), obs=y)


@pytest.mark.parametrize("copula", ["full", "conditional"])
def test_all_that_the_store_holds_takes_a_gradient_hook(copula, started, train):
    guide, seen = started(hierarchy, y := 2 * torch.randn(10), copula=copula), set()
    for name, tensor in pyro.get_param_store().named_parameters():
        tensor.register_hook(lambda _, name=name: seen.add(name))
    train(hierarchy, guide, y, steps=3)
    assert len(seen) == len(list(guide.parameters()))


def test_the_store_follows_a_loaded_state_at_once(started, tmp_path):
    other = started(hierarchy, 5 * torch.randn(10), copula="conditional")
    pyro.clear_param_store()
    guide = started(hierarchy, y := 2 * torch.randn(10), copula="conditional")
    guide.load_state_dict(other.state_dict())
    pyro.get_param_store().save(tmp_path / "store")
    pyro.clear_param_store()
    pyro.get_param_store().load(tmp_path / "store")
    torch.testing.assert_close(started(hierarchy, y, copula="conditional").median(), other.median())


@pytest.mark.filterwarnings("ignore::torch.jit.TracerWarning", "ignore::DeprecationWarning")
def test_a_frozen_guide_is_exported_from_under_a_trace(started, tmp_path):
    class Predict(nn.Module):
        def __init__(self, guide):
            super().__init__()
            self.guide = guide

        def forward(self, y):
            return pyro.poutine.trace(self.guide).get_trace(y).nodes["x"]["value"]

    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    guide = started(model, y := torch.tensor(4.0)).requires_grad_(False)
    torch.jit.save(torch.jit.trace(Predict(guide), y, check_trace=False), tmp_path / "module")
    loaded = torch.jit.load(tmp_path / "module")
    draws = torch.stack([loaded(y) for _ in range(500)])
    assert abs(draws.mean() - 2) < 0.1 and abs(draws.var() - 0.5) < 0.1
