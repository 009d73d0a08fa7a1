"""What a guide reports, on a model whose posterior is in its family."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from scipy import integrate, stats

from pyro_vgc import AutoGaussianCopulaBP

MEAN, COVARIANCE = [1.0, -2.0], [[4.0, -1.2], [-1.2, 1.0]]


def correlated(shift):
    beta = pyro.sample(
        "beta", dist.MultivariateNormal(torch.tensor(MEAN), torch.tensor(COVARIANCE))
    )
    pyro.deterministic("total", beta.sum(-1) + shift)
    pyro.factor("constant", torch.tensor(3.0))


def assorted():
    a = pyro.sample("a", dist.Gamma(3.0, 1.0))
    pyro.sample("b", dist.Uniform(0.0, a))
    pyro.sample("w", dist.Dirichlet(torch.tensor([2.0, 3.0])))
    with pyro.plate("rows", 2):
        pyro.sample("p", dist.Uniform(torch.tensor([0.0, 5.0]), 7.0))


def started(model, *args, **options):
    guide = AutoGaussianCopulaBP(model, **options)
    guide(*args)
    return guide


def test_summaries_are_exact(dtype):
    guide = started(correlated, 10.0)
    exact = stats.norm(MEAN, [2.0, 1.0])
    np.testing.assert_allclose(guide.median()["beta"], MEAN, atol=1e-3)
    levels = [1e-9, 0.1, 0.975]
    expected = exact.ppf(np.array(levels)[:, None])
    np.testing.assert_allclose(guide.quantiles(levels, 10.0)["beta"], expected, atol=3e-3)
    np.testing.assert_allclose(guide.copula_correlation(), [[1, -0.6], [-0.6, 1]], atol=1e-3)
    assert guide.labels() == ["beta[0]", "beta[1]"]
    points = torch.randn(5, 3, 2)
    expected = stats.multivariate_normal(MEAN, COVARIANCE).logpdf(points)
    np.testing.assert_allclose(guide.log_prob({"beta": points}), expected, rtol=1e-3)
    np.testing.assert_allclose(guide.marginal("beta").cdf(points), exact.cdf(points), atol=1e-3)


def test_samples_include_deterministic_sites_for_the_given_arguments():
    guide = started(correlated, 10.0)
    draws = guide.get_samples(7, shift=-5.0)
    assert {name: value.shape for name, value in draws.items()} == {"beta": (7, 2), "total": (7,)}
    torch.testing.assert_close(draws["total"], draws["beta"].sum(-1) - 5)
    assert not draws["beta"].requires_grad


@pytest.mark.parametrize("margins", ["bernstein", "gaussian", "literal"])
def test_gradient_vanishes_on_every_draw_when_q_is_the_target(margins, float64):
    guide = started(correlated, 0.0, margins=margins)
    for _ in range(5):
        loss = Trace_ELBO().differentiable_loss(correlated, guide, 0.0)
        assert loss.item() == pytest.approx(-3.0, abs=1e-6)  # minus the log evidence
        # The literal family keeps the paper's gradient for the weights, which does not vanish.
        chosen = [p for n, p in guide.named_parameters() if margins != "literal" or "gaussian" in n]
        assert max(g.abs().max() for g in torch.autograd.grad(loss, chosen)) < 1e-6


def test_analytic_entropy_keeps_its_noise():
    guide = started(correlated, 0.0, entropy="analytic")
    loss = Trace_ELBO().differentiable_loss(correlated, guide, 0.0)
    assert max(g.abs().max() for g in torch.autograd.grad(loss, list(guide.parameters()))) > 0.05


def test_log_prob_is_the_traced_density_and_zero_outside_the_support(float64):
    guide = started(assorted)
    trace = pyro.poutine.trace(guide).get_trace()
    values = trace.nodes["_RETURN"]["value"]
    torch.testing.assert_close(guide.log_prob(values), trace.log_prob_sum().detach())
    for name, value in {
        "b": values["a"] + 1,
        "w": torch.tensor([0.5, 0.9]),
        "a": -values["a"],
    }.items():
        assert guide.log_prob({**values, name: value}) == -torch.inf


def test_marginal_is_a_distribution_on_the_models_scale(float64):
    guide = started(assorted)
    a, p = guide.marginal("a"), guide.marginal("p")
    grid = torch.linspace(0, 60, 6001)
    assert integrate.simpson(a.log_prob(grid).exp(), x=grid) == pytest.approx(1, abs=1e-3)
    assert p.cdf(torch.tensor([[-1.0, 4.0], [7.0, 9.0]])).tolist() == [[0, 0], [1, 1]]
    assert p.log_prob(1.0).isneginf().tolist() == [False, True]
    torch.testing.assert_close(p.icdf(0.2), guide.quantiles([0.2])["p"][0])
    assert p.support.check(p.sample((50,))).all()
    with pytest.raises(ValueError, match="'b' has no closed-form margins"):
        guide.marginal("b")


def test_upper_bounded_sites_keep_their_order_and_sign():
    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.less_than(0.0), (), ()))
        pyro.factor("prior", dist.Normal(-10.0, 1.0).log_prob(x))
        pyro.sample("z", dist.Normal(x, 0.3))

    guide = started(model)
    np.testing.assert_allclose(guide.quantiles([0.16, 0.84])["x"], [-11, -9], atol=0.1)
    assert guide.copula_correlation()[0, 1] > 0.9


def test_printing_shows_site_shape_support_and_reference():
    lines = [" ".join(line.split()) for line in str(started(assorted)).splitlines()]
    assert "a () (0, inf) Exp(1) bernstein(10)" in lines
    assert "b () interval, varies Beta(2, 2) bernstein(10)" in lines
    assert "w (2,) simplex Normal(0, 1) bernstein(10)" in lines
    assert "copula: full over 5 coordinates (chosen by size)" in lines


def test_tensors_follow_the_model_and_not_the_default_dtype(train):
    def model(y):
        scale = pyro.sample("scale", dist.HalfNormal(y.new_ones(())))
        mean = pyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.sample("y", dist.Normal(mean, scale).expand([3]).to_event(1), obs=y)

    guide = AutoGaussianCopulaBP(model)
    train(model, guide, torch.randn(3, dtype=torch.float64), steps=2)
    tensors = [*guide.parameters(), *guide.get_samples(2).values(), guide.copula_correlation()]
    assert {tensor.dtype for tensor in tensors} == {torch.float64}
    assert torch.get_default_dtype() == torch.float32
