"""Data that Pyro would refuse, and densities that are no posterior, are named."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, special, stats

import pyro_vgc
from pyro_vgc import memory

X = torch.linspace(-1, 1, 12)
Y = 2 * X + X.mul(40).sin()


def fit(*args, **options):
    return pyro_vgc.fit(*args, progress=False, **options)


def line(x, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(slope * x, 1.0), obs=y)


def observing(likelihood, data):
    def model():
        effect = pyro.sample("effect", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(data)):
            pyro.sample("y", likelihood(effect), obs=torch.tensor(data))

    return model


@pytest.mark.parametrize(
    ("likelihood", "data", "rows"),
    [
        (lambda e: dist.Bernoulli(logits=e), [1.0, 2, 1, 2], r"rows 1 \(2\), 3 \(2\)"),
        (lambda e: dist.Poisson(e.exp()), [1.0, 0, 2.5], r"row 2 \(2.5\)"),
        (lambda e: dist.Binomial(3, logits=e), [4.0, 0, 1], r"row 0 \(4\)"),
        (lambda e: dist.Exponential(e.exp()), [-1.0] * 7, "4 .* and 2 more"),
    ],
)
def test_data_outside_the_support_are_refused_with_their_rows(likelihood, data, rows):
    model = observing(likelihood, data)
    with pytest.raises(ValueError, match="support"):
        pyro.poutine.trace(model).get_trace().log_prob_sum()
    with pytest.raises(ValueError, match=f"site 'y' lie outside the support.*{rows}.*mask"):
        fit(model)


def test_a_user_who_turns_validation_off_may_have_fractional_counts():
    with pyro.validation_enabled(False):
        result = fit(observing(lambda e: dist.Poisson(e.exp()), [1.5, 2.5]))
    grid = torch.linspace(-4, 4, 801)
    exact = grid @ (4 * grid - 2 * grid.exp() - grid**2 / 2).softmax(0)
    assert float(result.get_samples()["effect"].mean()) == pytest.approx(float(exact), abs=0.03)


def test_a_known_error_of_zero_is_refused_with_its_row():
    errors = torch.tensor([1.0, 0.0, 2.0])
    with pytest.raises(ValueError, match=r"'y'.*row 1"):
        fit(observing(lambda e: dist.Normal(e, errors), [0.1, 0.2, 0.3]))


@pytest.mark.parametrize("arguments", [(X[:, None], Y), (X, Y[:, None])])
def test_a_column_against_a_row_is_refused(arguments):
    with pytest.raises(ValueError, match=r"site 'y'.*count many times"):
        fit(line, *arguments)


@pytest.mark.parametrize("convert", [np.asarray, pd.Series])
@pytest.mark.filterwarnings("ignore:__array_wrap__")
def test_an_argument_that_is_no_tensor_is_named(convert):
    with pytest.raises(TypeError, match=r"argument 'x' is a (NumPy array|pandas Series)"):
        fit(line, convert(X.numpy()), Y)
    found = fit(line, X, convert(Y.numpy())).get_samples()["slope"].mean()
    assert float(found) == pytest.approx(float(X @ Y / (1 + X @ X)), abs=0.02)


def test_a_fit_without_data_says_so():
    assert "Nothing is observed" in fit(line, X).diagnostics.verdict
    assert "Nothing" not in fit(line, X, Y).diagnostics.verdict


def test_an_empty_plate_is_named():
    with pytest.raises(ValueError, match="plate 'rows' has size 0"):
        fit(line, X[:0], Y[:0])


def test_zeros_with_an_infinite_density_are_named():
    model = observing(lambda e: dist.Gamma(e.exp(), 1.0), [0.7, 0.0, 1.2])
    with pytest.raises(ValueError, match=r"'y' is infinite, in row 1"):
        fit(model)


def test_nan_beyond_a_bound_that_the_data_set_is_a_wall():
    y = np.array([1.1, 1.9, 1.4, 2.6])

    def model():
        start = pyro.sample("start", dist.Normal(0.0, 1.0))
        waits = torch.tensor(y).float() - start
        pyro.factor("y", (0.3 * waits.log() - waits).sum())

    def density(start):
        return stats.norm.pdf(start) * stats.gamma.pdf(y - start, 1.3).prod()

    mass, first = (integrate.quad(lambda s, k=k: s**k * density(s), -6, 1.1)[0] for k in (0, 1))
    result = fit(model)
    assert result.diagnostics.reliable
    assert float(result.get_samples()["start"].mean()) == pytest.approx(first / mass, abs=0.02)


def test_a_missing_derivative_is_found_by_differences():
    def model():
        shape = pyro.sample("shape", dist.LogNormal(1.0, 0.5))
        pyro.factor("early", 5 * dist.Gamma(shape, 1.0).cdf(torch.tensor(2.0)).log())

    grid = np.linspace(-2, 3, 501)
    heights = 5 * np.log(special.gammainc(np.exp(grid), 2.0)) + stats.norm.logpdf(grid, 1, 0.5)
    result = fit(model)
    found = float(result.get_samples()["shape"].log().mean())
    assert found == pytest.approx(grid @ special.softmax(heights), abs=0.02)
    assert "by differences" in result.diagnostics.verdict


def flat(name, *shape):
    return pyro.sample(name, dist.ImproperUniform(dist.constraints.real, (), shape))


def test_flat_priors_on_collinear_terms_are_improper():
    def model():
        mean = flat("intercept") + flat("levels", 2)[(X > 0).long()] + flat("slope") * X
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=Y)

    with pytest.warns(pyro_vgc.UnreliableFitWarning, match="improper"):
        result = fit(model)
    assert set(result.diagnostics.worst_sites) == {"intercept", "levels"}


def test_flat_priors_that_the_data_pin_down_are_proper():
    def model():
        pyro.sample("y", dist.Normal(flat("slope") * X, 1.0).to_event(1), obs=Y)

    found = fit(model).get_samples()["slope"].mean()
    assert float(found) == pytest.approx(float(X @ Y / (X @ X)), abs=0.03)


def test_one_draw_is_checked_like_many():
    result = fit(line, X, Y, num_samples=1)
    assert result.diagnostics.reliable and result.get_samples()["slope"].shape == (1,)
    with pytest.raises(ValueError, match="num_samples"):
        fit(line, X, Y, num_samples=10**9)


def test_what_will_not_fit_in_memory_is_refused_before_it_is_made(monkeypatch):
    result, many = fit(line, X, Y), torch.zeros(100_000)
    monkeypatch.setattr(memory, "_free_memory", lambda: 2**29)
    with pytest.raises(MemoryError, match=r"GiB.*num_samples"):
        result.predict(many)
    with pytest.raises(MemoryError, match=r"GiB.*num_samples"):
        pyro_vgc.to_arviz(result, many, many, log_likelihood=False, posterior_predictive=True)
