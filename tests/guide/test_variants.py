import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Trace_ELBO
from scipy import stats
from torch.distributions import constraints

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.experiments.training import train

LEVELS = [0.02, 0.3, 0.5, 0.9]


def prior(target):
    pyro.sample("x", target)


def three_sites():
    a = pyro.sample("a", dist.Normal(0.5, 0.7))
    b = pyro.sample("b", dist.Gamma(3.0, a.exp()))
    pyro.sample("c", dist.Beta(1 + b, 3.0))


def fitted(model, *args, steps=100, **options):
    return train(AutoGaussianCopulaBP(model, **options), *args, steps=steps, particles=128, lr=0.1)


VARIANTS = {
    "literal": {"margins": "literal"},
    "vit": {"margins": "vit"},
    "gaussian": {"margins": "gaussian"},
    "mean field": {"copula": "independent"},
    "analytic": {"entropy": "analytic"},
    "fixed forms": {
        "margins": {"a": dist.Gumbel, "b": dist.Weibull(2.0, 1.5), "c": dist.Kumaraswamy}
    },
    "mixed": {"margins": {"a": "literal", "b": "gaussian", "c": "literal"}},
    "by site": {
        "degree": {"b": 4},
        "reference": {"a": dist.StudentT(5.0), "c": dist.Beta(1.0, 3.0)},
    },
}


@pytest.mark.parametrize("name", VARIANTS)
def test_every_variant_draws_from_the_density_it_reports(dtype, name):
    guide = fitted(three_sites, steps=15, **VARIANTS[name])
    draws = guide.get_samples(4000)
    for site, values in draws.items():
        assert stats.kstest(guide.marginal(site).cdf(values).detach(), "uniform").statistic < 0.02
    # The copula's density times the margins', with SciPy for the copula.
    some = {site: values[:50] for site, values in draws.items()}
    levels = torch.stack([guide.marginal(s).cdf(x) for s, x in some.items()], 1).detach()
    scores = stats.norm.ppf(levels)
    copula = stats.multivariate_normal(cov=guide.copula_correlation()).logpdf(scores)
    terms = sum(guide.marginal(s).log_prob(x) for s, x in some.items()).detach().numpy()
    expected = copula - stats.norm.logpdf(scores).sum(1) + terms
    np.testing.assert_allclose(guide.log_prob(some), expected, atol=5e-3)
    for site, x in some.items():
        x = x.clone().requires_grad_()
        (density,) = torch.autograd.grad(guide.marginal(site).cdf(x).sum(), x)
        torch.testing.assert_close(
            density.log(), guide.marginal(site).log_prob(x), atol=1e-3, rtol=0
        )


@pytest.mark.parametrize("margins", ["literal", "vit"])
def test_printed_margins_are_the_papers_formula_with_any_reference_and_degree(float64, margins):
    options = {"reference": {"x": dist.Exponential(0.01)}, "degree": {"x": 4}}
    guide = fitted(prior, dist.Gamma(5.0, 0.1), steps=30, margins=margins, **options)
    (part,) = guide.family.parts
    mu, sigma = (0.0, 1.0) if margins == "vit" else (t.item() for t in part.gaussian.moments())
    omega, r = part.blocks[0].log_weights.detach().softmax(0).numpy(), np.arange(1, 5)[:, None]
    assert np.ptp(omega) > 0.03
    u = stats.norm.cdf(mu + sigma * stats.norm.ppf(LEVELS))
    expected = stats.expon(scale=100).ppf((omega * stats.beta.cdf(u, r, 5 - r)).sum(0))
    np.testing.assert_allclose(guide.quantiles(LEVELS)["x"], expected, rtol=1e-6)


def test_gaussian_margins_are_the_best_lognormal():
    guide = fitted(prior, dist.Gamma(5.0, 2.0), margins="gaussian")
    best = stats.norm(math.log(2.5) - 0.1, 0.2**0.5)
    np.testing.assert_allclose(guide.quantiles(LEVELS)["x"].log(), best.ppf(LEVELS), atol=0.02)


@pytest.mark.parametrize("margins", ["gaussian", "bernstein"])
def test_mean_field_has_the_conditional_variance(margins):
    target = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.8], [0.8, 1.0]]))
    guide = fitted(prior, target, margins=margins, copula="independent", init_scale=1.0, steps=200)
    assert torch.equal(guide.copula_correlation(), torch.eye(2))
    assert guide.get_samples(4000)["x"].std(0).tolist() == pytest.approx([0.6, 0.6], abs=0.03)


@pytest.mark.parametrize(
    ("target", "margins", "exact"),
    [
        (dist.Gumbel(300.0, 20.0), dist.Gumbel, stats.gumbel_r(300, 20)),
        (dist.Weibull(3.0, 1.5), dist.Weibull(1.0, 1.0), stats.weibull_min(1.5, scale=3)),
        (dist.Uniform(2.0, 5.0), dist.Kumaraswamy, stats.uniform(2, 3)),
    ],
)
def test_fixed_forms_learn_their_parameters(target, margins, exact):
    guide = fitted(prior, target, margins=margins, steps=200)
    np.testing.assert_allclose(exact.cdf(guide.quantiles(LEVELS)["x"]), LEVELS, atol=0.005)


def test_a_fixed_form_describes_the_distance_to_an_upper_bound():
    def model():
        x = pyro.sample("x", dist.ImproperUniform(constraints.less_than(1.0), (), ()))
        pyro.factor("density", 3 * x)

    quantiles = fitted(model, margins=dist.Exponential).quantiles(LEVELS)["x"]
    np.testing.assert_allclose(quantiles, 1 + np.log(LEVELS) / 3, atol=0.01)


def test_a_fixed_form_starts_at_its_parameters_unless_told_otherwise():
    target, form = dist.Normal(0.0, 1.0), dist.Laplace(2.0, 3.0)
    guide = AutoGaussianCopulaBP(prior, margins=form)
    guide(target)
    expected = stats.laplace(2, 3).ppf(LEVELS)
    np.testing.assert_allclose(guide.quantiles(LEVELS)["x"], expected, atol=1e-4)
    guide = AutoGaussianCopulaBP(prior, margins=form, init_loc_fn=lambda site: torch.tensor(-7.0))
    guide(target)
    assert float(guide.median()["x"]) == pytest.approx(-7.0, abs=1e-3)


@pytest.mark.parametrize("margins", ["gaussian", "literal", dist.Normal])
def test_only_the_stochastic_scheme_is_silent_at_the_target(float64, margins):
    sizes = {}
    for entropy in ("stochastic", "analytic"):
        guide = AutoGaussianCopulaBP(prior, margins=margins, entropy=entropy)
        Trace_ELBO().loss_and_grads(prior, guide, dist.Normal(1.0, 0.5))
        gradients = [p.grad for n, p in guide.named_parameters() if "weights" not in n]
        sizes[entropy] = max(float(gradient.abs().max()) for gradient in gradients)
    assert sizes["stochastic"] < 1e-5 and sizes["analytic"] > 0.05
