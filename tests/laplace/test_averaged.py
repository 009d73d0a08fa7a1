import numpy as np
import pytest
import torch
from posteriors.fields import laplace_of, marginal_of, squares

from pyro_vgc.laplace.averaged import Averaged

pytestmark = pytest.mark.usefixtures("float64")


def test_each_node_is_the_gaussian_of_the_highest_elbo():
    # For the log of a Gamma(3) of rate exp θ, that is N(log 3 − θ − 1/6, 1/3).
    def log_density(points):
        x = points[:, 1:] + points[:, :1]
        return (3 * x - x.exp()).sum(1)

    laplace = laplace_of(Averaged, log_density, 1, 50)
    first, hyper = laplace.first(torch.zeros(1, 1), torch.zeros(1, 50)), torch.tensor([-1.0, 0.5])
    nodes = laplace.at(hyper[:, None], first.mode, first)
    variances = laplace.offsets(nodes, torch.eye(50)).square().sum(1)
    np.testing.assert_allclose(nodes.mode.mean(1), np.log(3) - hyper - 1 / 6, atol=0.03)
    np.testing.assert_allclose(variances.mean(1), 1 / 3, rtol=0.05)
    np.testing.assert_allclose(nodes.log_marginal / 50, 2.5 * np.log(3) - 3, atol=0.02)


def test_it_takes_over_where_the_mode_is_no_guide_to_the_mass():
    # A product near zero: the mode's curvature is the prior's, yet the mass keeps to the axes.
    def log_density(points):
        x = points[:, 1:] - points[:, :1]
        return -(points[:, 0] ** 2 + squares(x) + 10 * squares(x[:, :10] * x[:, 10:])) / 2

    marginal = marginal_of(log_density, 1, 20)
    assert isinstance(marginal.laplace, Averaged)
    laplace, node, noise = marginal.laplace, marginal.peak.node, torch.randn(4000, 20)
    field = node.mode + laplace.offsets(node, noise)[0]
    points = laplace.curvature.structure.joined(node.hyper.expand(4000, 1), field)
    elbo = log_density(points).mean() + field.T.cov().logdet() / 2 + 10
    print(elbo / 10, node.log_marginal / 10, node.damping, node.hyper)
    # For each pair, the mode's Gaussian has −5, and the best independent one −0.94.
    assert elbo / 10 > -2
