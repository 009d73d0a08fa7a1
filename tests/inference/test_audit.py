"""A shortcut that differs from Pyro, or fails, is dropped. Those here are spoilt on purpose."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyro_vgc
from pyro_vgc.density.tapes import simplify
from pyro_vgc.model import density

X = torch.linspace(-1, 1, 30)
Y = 2 * X + X.mul(40).sin()


def line(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(pyro.deterministic("mean", slope * x), 1.0), obs=y)


def assert_exact(result, x=X, y=Y, weight=1.0):
    precision, draws = 1 + weight * float(x @ x), result.get_samples()["slope"]
    assert result.diagnostics.reliable
    assert float(draws.mean()) == pytest.approx(weight * float(x @ y) / precision, abs=0.03)
    assert float(draws.std()) == pytest.approx(precision**-0.5, rel=0.06)


def fit(*args, **options):
    return pyro_vgc.fit(*args, progress=False, **options)


def test_a_sound_model_keeps_every_shortcut():
    result = fit(line, X, Y)
    assert_exact(result)
    assert "without" not in result.diagnostics.verdict


@pytest.mark.falls_back
def test_a_wrong_faster_density_is_dropped(monkeypatch):
    right = density._normal_total
    monkeypatch.setattr(density, "_normal_total", lambda fn, value: right(fn, value + 0.5))
    result = fit(line, X + 1, Y)
    assert_exact(result, X + 1)
    assert "without our faster densities" in result.diagnostics.verdict


@pytest.mark.falls_back
def test_a_density_that_is_wrong_only_in_one_tail_is_dropped_at_the_draws(monkeypatch):
    right, y = density._normal_total, 8 * X
    precision = 1 + float(X @ X)
    edge = float(X @ y) / precision + 2 * precision**-0.5

    def wrong(fn, value):
        return right(fn, value) + (value > edge).sum() * (value.dim() == 0)

    monkeypatch.setattr(density, "_normal_total", wrong)
    result = fit(line, X, y)
    assert_exact(result, y=y)
    share = float((result.get_samples()["slope"] > edge).float().mean())
    assert share == pytest.approx(stats.norm.sf(2), abs=0.008)


@pytest.mark.falls_back
def test_a_tape_that_is_right_only_where_it_was_made_is_dropped(monkeypatch):
    def unclamped(graph, node):
        return node.args[0]

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.factor("bonus", (2 * slope).clamp(max=1.0))

    rules = simplify._rules_for
    spoilt = lambda operation: [unclamped] if "clamp" in str(operation) else rules(operation)  # noqa: E731
    monkeypatch.setattr(simplify, "_rules_for", spoilt)
    result = fit(model)
    grid = torch.linspace(-6, 6, 1201)
    exact = grid @ ((2 * grid).clamp(max=1.0) - grid**2 / 2).softmax(0)
    assert float(result.get_samples()["slope"].mean()) == pytest.approx(float(exact), abs=0.04)
    assert "a recording, which failed or differed" in result.diagnostics.verdict


@pytest.mark.parametrize("name", ["_normal_total", "compact", "_own_log_prob"])
@pytest.mark.falls_back
def test_an_error_inside_a_shortcut_falls_back(monkeypatch, name):
    def renamed(*_):
        raise AttributeError("'Normal' object has no attribute '_renamed'")

    monkeypatch.setattr(density, name, renamed)
    result = fit(line, X, Y)
    assert_exact(result)
    terms = result.to_arviz().log_likelihood["y"].values[0]
    exact = stats.norm.logpdf(Y, result.get_samples()["mean"])
    assert terms == pytest.approx(exact, abs=1e-4)


@pytest.mark.falls_back
def test_a_renamed_private_function_of_torch_is_done_without(monkeypatch):
    monkeypatch.delattr(torch._C._functorch, "is_batchedtensor")
    assert_exact(fit(line, X, Y, num_samples=2000))


@pytest.mark.falls_back
def test_what_was_dropped_stays_dropped_in_a_file(monkeypatch, tmp_path):
    right = density._normal_total
    monkeypatch.setattr(density, "_normal_total", lambda fn, value: right(fn, value + 0.5))
    fit(line, X + 1, Y).save(tmp_path / "fit.pt")
    data = pyro_vgc.load(tmp_path / "fit.pt", line).to_arviz()
    slope = data.posterior["slope"].values[0]
    exact = stats.norm.logpdf(slope) + stats.norm.logpdf(Y, slope[:, None] * (X + 1).numpy()).sum(1)
    assert data.sample_stats["lp"].values[0] == pytest.approx(exact, abs=1e-3)


def test_predictions_and_the_log_likelihood_are_audited_too():
    def model(x, y=None):
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        is_batch = torch._C._functorch.is_batchedtensor(slope) and x is not X
        with pyro.plate("rows", len(x)):
            mean = pyro.deterministic("mean", slope * x + 5 * is_batch)
            pyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    result, x = fit(model, X, Y, num_samples=300), X + 1
    mean = result.get_samples()["slope"][:, None] * x
    torch.testing.assert_close(result.predict(x)["mean"].reshape(mean.shape), mean)
    terms = pyro_vgc.to_arviz(result, x, Y).log_likelihood["y"].values[0]
    assert terms == pytest.approx(stats.norm.logpdf(Y, mean), abs=1e-4)


@pytest.mark.falls_back
def test_the_guides_start_is_audited(monkeypatch, started):
    right = density._normal_total
    monkeypatch.setattr(density, "_normal_total", lambda fn, value: right(fn, value + 0.5))
    x = X + 1
    median = started(line, x, Y).median()["slope"]
    assert float(median) == pytest.approx(float(x @ Y / (1 + x @ x)), abs=0.02)


def test_a_subclass_keeps_its_own_density_with_every_shortcut():
    class Tempered(dist.Independent):
        def log_prob(self, value):
            return 0.2 * super().log_prob(value)

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
        pyro.sample("y", Tempered(dist.Normal(slope * X, 1.0), 1), obs=Y)

    assert_exact(result := fit(model), weight=0.2)
    assert "without" not in result.diagnostics.verdict


def test_a_latent_that_is_assigned_to_data_counts():
    layer = torch.nn.Linear(1, 1, bias=False).requires_grad_(False)

    def model():
        layer.weight.data = pyro.sample("slope", dist.Normal(0.0, 1.0)).view(1, 1)
        pyro.sample("y", dist.Normal(layer(X[:, None])[:, 0], 1.0).to_event(1), obs=Y)

    assert_exact(fit(model))


def test_a_forbidden_transition_is_never_taken(float64):
    first, moves = torch.tensor([1.0, 0]).log(), torch.tensor([[0.9, 0.1], [0, 1]]).log()
    means = torch.tensor([0.0, 40.0])
    y = means[[0, 0, 1, 1, 0, 0]] + torch.tensor([0.1, -0.2, 0.3, 0.0, 0.2, -0.1])

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.DiscreteHMM(first, moves, dist.Normal(means, scale)), obs=y)

    grid = torch.linspace(math.log(3), math.log(200), 400)
    forward = first.expand(400, 2)
    for value in y:
        emitted = dist.Normal(means, grid.exp()[:, None]).log_prob(value)
        forward = (forward[..., None] + moves).logsumexp(1) + emitted
    exact = grid @ (forward.logsumexp(1) - grid**2 / 2).softmax(0)
    found = fit(model).get_samples()["scale"].log().mean()
    assert float(found) == pytest.approx(float(exact), abs=0.03)
