import numpy as np
import pytest
import torch
from scipy import stats

from pyro_vgc.density.target import Target
from pyro_vgc.family.conditional import ConditionalFamily
from pyro_vgc.family.gaussians import DiagonalGaussian, FactorGaussian, FullGaussian, Moments
from pyro_vgc.family.margins import (
    BernsteinMargins,
    InverseTransformMargins,
    Margins,
    PrintedMargins,
)
from pyro_vgc.family.mixture import MixtureFamily
from pyro_vgc.family.modules import Family, Part
from pyro_vgc.family.references import BetaReference, ExponentialReference, NormalReference
from pyro_vgc.family.skew import SkewMargins
from pyro_vgc.laplace.marginal import fit_conditional, laplace_marginal
from pyro_vgc.laplace.structure import find_structure

MIXED = [(NormalReference(), 1), (ExponentialReference(), 1)]
BETA = [(BetaReference(), 1)]
CASES = {
    "default": lambda: [Part(FullGaussian(2), [BernsteinMargins(MIXED, 10)])],
    "literal": lambda: [Part(FullGaussian(2), [PrintedMargins(MIXED, 5)])],
    "vit": lambda: [Part(FullGaussian(2), [InverseTransformMargins(MIXED, 5)])],
    "low rank": lambda: [Part(FactorGaussian(2, 1), [BernsteinMargins(MIXED, 10)])],
    "reordered": lambda: [
        Part(FullGaussian(2), [Margins(1), BernsteinMargins(BETA, 4)], torch.tensor([1, 0]))
    ],
    "two parts": lambda: [
        Part(FullGaussian(1), [BernsteinMargins(BETA, 4)]),
        Part(DiagonalGaussian(1), [Margins(1)]),
    ],
}


def conditional():
    """Built on a funnel that also bends."""
    target = Target(
        lambda x: -(x[:, 0] ** 2 + ((x[:, 1] - x[:, 0].tanh()) * (x[:, 0] / 4).exp()) ** 2) / 2
    )
    head = Part(FullGaussian(1), [BernsteinMargins(MIXED[:1], 10)])
    family = ConditionalFamily([head, Part(DiagonalGaussian(1), [SkewMargins(1)])])
    point, scale = torch.zeros(2), torch.ones(2)
    structure = find_structure(target, point, scale, torch.tensor([0]), [torch.tensor([1])])
    with torch.no_grad():
        fit_conditional(
            family, laplace_marginal(target, structure, point, scale), lambda elbo: None
        )
    return family


FAMILIES = {name: lambda parts=parts: Family(parts()) for name, parts in CASES.items()} | {
    "conditional": conditional,
    "mixture": lambda: MixtureFamily([Family(CASES["default"]()) for _ in range(3)]),
    "conditional mixture": lambda: MixtureFamily([conditional(), conditional()]),
}


@pytest.fixture(params=FAMILIES)
def family(request, float64):
    family = FAMILIES[request.param]()
    for parameter in family.parameters():
        parameter.data.normal_(0, 0.4)
    return family


def grid(distribution, count):
    """Nodes that follow each margin into its tails, with trapezoid weights."""
    nodes = distribution.at_scores(torch.linspace(-6, 6, count)[:, None])
    return nodes, torch.gradient(nodes, dim=0)[0]


@torch.no_grad()
def test_density_integrates_to_one_and_to_its_margins(family):
    q = family()
    nodes, widths = grid(q, 161)
    density = q.log_prob(torch.cartesian_prod(*nodes.T)).exp().view(161, 161)
    assert widths[:, 0] @ density @ widths[:, 1] == pytest.approx(1, abs=3e-3)
    margin = q.marginal_log_prob(nodes).exp()
    torch.testing.assert_close(density @ widths[:, 1], margin[:, 0], rtol=5e-3, atol=1e-4)


@torch.no_grad()
def test_cdf_is_the_integral_of_the_density_and_icdf_inverts_it(family):
    q = family()
    nodes, _ = grid(q, 2001)
    integral = torch.cumulative_trapezoid(q.marginal_log_prob(nodes).exp(), nodes, dim=0)
    torch.testing.assert_close(q.marginal_cdf(nodes)[1:], integral, rtol=0, atol=1e-4)
    levels = torch.tensor([[1e-12], [0.3], [0.999]]).expand(3, 2)
    torch.testing.assert_close(q.marginal_cdf(q.marginal_icdf(levels)), levels, rtol=1e-6, atol=0)


@torch.no_grad()
def test_draws_have_the_stated_margins_and_correlation(family):
    q = family()
    levels = q.marginal_cdf(q.sample((4000,))).numpy()
    assert min(stats.kstest(column, "uniform").pvalue for column in levels.T) > 1e-3
    found = np.corrcoef(stats.norm.ppf(levels).T)
    np.testing.assert_allclose(found, q.copula.correlation(torch.arange(2)), atol=0.05)


def test_log_prob_agrees_with_the_draws_own_in_value_and_gradient(family):
    q = family()
    value, own = q.transport(q.noise(7))
    again = q.log_prob(value)
    torch.testing.assert_close(again, own)
    parameters = list(family.parameters())
    gradients = [
        torch.autograd.grad(t.sum(), parameters, retain_graph=True, materialize_grads=True)
        for t in (own, again)
    ]
    torch.testing.assert_close(*gradients, rtol=1e-5, atol=1e-6)


def test_path_gradient_is_unbiased(family):
    q = family()
    draw = q.draw(q.noise(60_000))
    parameters = list(family.parameters())
    total, path = (
        torch.autograd.grad(t.sum(-1).mean(), parameters, retain_graph=True, materialize_grads=True)
        for t in draw[1:]
    )
    torch.testing.assert_close(path, total, rtol=0.05, atol=0.04)


@torch.no_grad()
def test_selected_margins_are_the_same_margins(family):
    q, scores = family(), torch.tensor([[-2.0], [0.5]])
    for columns in map(torch.tensor, ([1], [1, 0])):
        torch.testing.assert_close(
            q.margins_of(columns).at_scores(scores), q.at_scores(scores)[:, columns]
        )


@torch.no_grad()
def test_log_prob_is_never_nan(family):
    points = torch.tensor([[1e3, -1e3], [-1e30, 1e30], [torch.inf, 0.0], [0.0, 50.0]])
    log_prob = family().log_prob(points)
    assert (log_prob < -30).all()


@pytest.mark.parametrize("gaussian", [FullGaussian(4), FactorGaussian(4, 2), DiagonalGaussian(4)])
def test_gaussian_margins_give_a_multivariate_normal(gaussian, float64):
    part = Part(gaussian, [Margins(4)]).double()
    for parameter in part.parameters():
        parameter.data.normal_()
    with torch.no_grad():
        loc, scale, copula = gaussian()
        covariance = scale * copula.correlation(torch.arange(4)) * scale[:, None]
        points = torch.randn(5, 4)
        expected = stats.multivariate_normal(loc, covariance).logpdf(points)
        np.testing.assert_allclose(part().log_prob(points), expected)


def test_start_reproduces_a_narrow_ridge(dtype):
    """Bent margins would throw draws off a ridge whose correlation is 0.9999."""
    root = torch.tensor([[1e3, 0.0], [0.9999e-2, 1.414e-4]])
    target = torch.distributions.MultivariateNormal(torch.tensor([5e3, 1.0]), scale_tril=root)
    family = Family([Part(FullGaussian(2), [BernsteinMargins(MIXED, 10)])])
    family.start(Moments(target.loc, root))
    value, log_q = family().transport(torch.randn(2000, 2))
    assert abs((log_q - target.log_prob(value)).mean()) < 0.01
