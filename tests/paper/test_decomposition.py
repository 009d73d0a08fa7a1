import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import kl_divergence

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.paper import kl_decomposition


def started(model, **options):
    guide = AutoGaussianCopulaBP(model, **options)
    guide()
    return guide


def correlated(size, rho=0.6):
    scale = torch.arange(1.0, size + 1)
    matrix = torch.full((size, size), rho).fill_diagonal_(1.0) * scale * scale[:, None]
    target = dist.MultivariateNormal(torch.ones(size), matrix)
    return target, (lambda: pyro.sample("x", target)), {"x": dist.Normal(1.0, scale)}


@pytest.mark.parametrize(("size", "tolerance"), [(1, 1e-5), (2, 1e-5), (3, 1e-5), (5, 2e-3)])
def test_gaussians_match_their_closed_forms(dtype, size, tolerance):
    target, model, margins = correlated(size)
    start = {"init_loc_fn": lambda site: torch.zeros(size), "init_scale": 0.8}
    guide = started(model, margins="gaussian", **start)
    before = torch.get_rng_state()
    found = kl_decomposition(guide, margins)
    assert torch.equal(before, torch.get_rng_state())
    total = kl_divergence(
        dist.MultivariateNormal(torch.zeros(size), 0.64 * torch.eye(size)), target
    )
    terms = kl_divergence(dist.Normal(0.0, 0.8), margins["x"])
    assert found.total == pytest.approx(float(total), abs=tolerance)
    assert found.margins == pytest.approx(
        {f"x[{j}]": float(term) for j, term in enumerate(terms)}, abs=1e-5
    )
    assert found.copula == pytest.approx(float(total - terms.sum()), abs=tolerance)


def test_with_right_margins_all_of_it_is_the_copula(float64):
    target = dist.MultivariateNormal(torch.zeros(2), torch.tensor([[1.0, 0.6], [0.6, 1.0]]))
    guide = started(lambda: pyro.sample("x", target), margins="gaussian", init_scale=1.0)
    found = kl_decomposition(guide, {"x": lambda x: -(x**2 + math.log(2 * math.pi)) / 2})
    assert list(found.margins.values()) == pytest.approx([0, 0], abs=1e-6)
    assert found.copula == pytest.approx(0.36 / 0.64 + math.log(0.64) / 2, abs=1e-6)


def observed():
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    pyro.sample("count", dist.Poisson(rate), obs=torch.tensor(3.0))


def test_a_posterior_with_data_against_adaptive_quadrature(float64):
    guide = started(observed, margins="vit")  # it starts as Exp(1)
    q, p = stats.expon(), stats.gamma(5, scale=0.5)
    exact = integrate.quad(lambda x: q.pdf(x) * (q.logpdf(x) - p.logpdf(x)), 0, 60)[0]
    evidence = stats.nbinom(2, 0.5).logpmf(3)
    found = kl_decomposition(guide, {"rate": dist.Gamma(5.0, 2.0)}, log_evidence=evidence)
    assert [found.total, found.margins["rate"]] == pytest.approx([exact, exact], abs=1e-5)


def test_rounding_at_a_bound_is_not_infinite():
    target = dist.Kumaraswamy(2.0, 5.0)
    guide = started(lambda: pyro.sample("x", target), margins=target)
    assert kl_decomposition(guide, {"x": target}).total == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(
    ("margins", "options", "message"),
    [
        ({"rate": dist.Gamma(5.0, 2.0)}, {}, "'count' is observed.*log_evidence"),
        ({"rate": dist.Gamma(5.0, 2.0)}, {"log_evidence": math.nan}, "must be a finite"),
        ({}, {}, "no entry for site 'rate'"),
        ({"rat": dist.Gamma(5.0, 2.0)}, {}, "one of 'rate'; got 'rat'"),
        ({"rate": 1.0}, {}, "must be a distribution or a log density"),
        ([dist.Gamma(5.0, 2.0)], {}, "must be a dict"),
        ({"rate": dist.Beta(2.0, 2.0)}, {"log_evidence": 0}, "site's support"),
        ({"rate": torch.sum}, {"log_evidence": 0}, "one per entry"),
    ],
)
def test_bad_input(margins, options, message):
    with pytest.raises(ValueError, match=message):
        kl_decomposition(started(observed), margins, **options)


def test_a_simplex_is_refused():
    guide = started(lambda: pyro.sample("x", dist.Dirichlet(torch.ones(3))))
    with pytest.raises(ValueError, match="'x' has no closed-form margins"):
        kl_decomposition(guide, {"x": dist.Beta(1.0, 2.0)})
