import numpy as np
import pytest
import torch
from posteriors.fields import SIZE, Chain, marginal_of, structured
from scipy import stats
from torch.distributions import MultivariateNormal, kl_divergence

from pyro_vgc.density.budget import Budget, Spent
from pyro_vgc.density.target import Target
from pyro_vgc.family.conditional import ConditionalFamily
from pyro_vgc.family.gaussians import DiagonalGaussian, FullGaussian
from pyro_vgc.family.margins import Margins
from pyro_vgc.family.modules import Part
from pyro_vgc.family.skew import SkewMargins
from pyro_vgc.laplace.marginal import fit_conditional, laplace_marginal


def fitted(target, structure):
    size = len(structure.field)
    head, rest = (
        Part(FullGaussian(1), [Margins(1)]),
        Part(DiagonalGaussian(size), [SkewMargins(size)]),
    )
    family, point = ConditionalFamily([head, rest]), torch.zeros(size + 1)
    with torch.no_grad():
        fit_conditional(
            family, laplace_marginal(target, structure, point, point + 1), lambda elbo: None
        )
    return family


def test_a_gaussian_field_is_fitted_exactly(field):
    target, structure, *_ = field
    q, hyper = fitted(target, structure).forward(), torch.tensor([[-0.1]])
    hessian = torch.autograd.functional.hessian(
        lambda x: target.log_density(torch.cat([hyper, x[None]], 1))[0], torch.zeros(SIZE)
    )
    with torch.no_grad():
        points = q.complete(hyper.expand(SIZE + 1, 1), torch.eye(SIZE + 1)[:, 1:])[0]
    root = points[1:, 1:] - points[0, 1:]
    ratio, offset = root @ -hessian @ root.T, root @ target.gradient(points[:1])[0, 1:]
    assert (ratio.trace() - SIZE - ratio.logdet() + offset @ offset) / 2 < 0.05


def test_the_density_is_that_of_the_map(field):
    family = fitted(*field[:2])
    for parameter in family.parameters():
        parameter.data.add_(0.2 * torch.randn_like(parameter))
    q = family.forward()
    noise = q.noise(1)
    jacobian = torch.autograd.functional.jacobian(lambda e: q.transport(e)[0], noise).squeeze()
    with torch.no_grad():
        ends = [q.transport(noise + step * torch.eye(SIZE + 1))[0] for step in (1e-3, -1e-3)]
        point, log_q = q.transport(noise)
    torch.testing.assert_close(jacobian.T, (ends[0] - ends[1]) / 2e-3, rtol=1e-4, atol=1e-5)
    expected = torch.distributions.Normal(0.0, 1.0).log_prob(noise).sum() - jacobian.slogdet()[1]
    torch.testing.assert_close(log_q[0], expected)
    torch.testing.assert_close(q.log_prob(point)[0], expected)


def test_the_marginal_of_a_gaussian_field_is_exact(float64):
    marginal, hyper = (
        marginal_of(chain := Chain(), 1, chain.size),
        torch.linspace(-2, 1, 5)[:, None],
    )
    expected = chain.given(hyper)[2] - chain.given(marginal.peak.node.hyper)[2]
    torch.testing.assert_close(
        marginal.log_density(hyper, Target(chain)), expected, rtol=0, atol=1e-3
    )


def test_a_survey_that_cannot_be_afforded_is_not_begun(float64):
    target, *rest = structured(Chain(), 1, Chain.size)
    target.budget = Budget(target.work(1, runs=30))
    with pytest.raises(Spent):
        laplace_marginal(target, *rest)
    assert target.budget.spent == 0


@torch.no_grad()
def test_the_fit_has_the_hyperparameters_margin_and_the_field_between_its_nodes(float64):
    target, structure, *_ = structured(chain := Chain(), 1, chain.size)
    q, grid = fitted(target, structure).forward(), torch.linspace(-3, 2, 1001)[:, None]
    mass, scores = chain.given(grid)[2].softmax(0), torch.linspace(-2.5, 2.5, 7)[:, None]
    hyper = q.hyper.transport(scores)[0]
    levels = np.interp(hyper, grid[:, 0], mass.cumsum(0) - mass / 2)
    # The margin is Gaussian and the truth is skewed, so they part in the tails.
    np.testing.assert_allclose(stats.norm.ppf(levels)[1:-1], scores[1:-1], atol=0.15)
    for theta, mean, covariance in zip(hyper, *chain.given(hyper)[:2], strict=True):
        noise = torch.eye(chain.size + 1)[:, 1:]
        field = q.complete(theta.expand(len(noise), 1), noise)[0][:, 1:]
        root = field[1:] - field[0]
        found = MultivariateNormal(field[0], root.T @ root)
        assert kl_divergence(found, MultivariateNormal(mean, covariance)) < 0.02


@torch.no_grad()
def test_the_fit_to_a_skewed_field_comes_near_the_evidence(float64):
    def log_density(points):
        """Normalised: θ is standard normal, and the field less θ is the log of a Gamma(2)."""
        x = points[:, 1:] - points[:, :1]
        return (2 * x - x.exp()).sum(1) - (points[:, 0] ** 2 + np.log(2 * np.pi)) / 2

    q = fitted(*structured(log_density, 1, 20)[:2]).forward()
    points, log_q = q.transport(q.noise(4000))
    assert -0.3 < (log_density(points) - log_q).mean() < 0.02
