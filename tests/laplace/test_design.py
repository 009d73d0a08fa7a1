import numpy as np
import pytest
import torch
from posteriors.fields import in_order, laplace_of, squares
from scipy import stats

from pyro_vgc.laplace.design import find_peak, scan, scattered
from pyro_vgc.laplace.nodes import Laplace
from pyro_vgc.optimize.quantiles import SCORES

pytestmark = pytest.mark.usefixtures("float64")


def peak_of(log_marginal, size):
    """The field is N(2θ, exp θ₀), so the marginal of θ is the given one."""

    def log_density(points):
        hyper, x = points.chunk(2, 1)
        field = squares(x - 2 * hyper) / hyper[:, 0].exp() + size * hyper[:, 0]
        return log_marginal(hyper) - field / 2

    laplace = laplace_of(Laplace, log_density, size, size)
    node = laplace.first(torch.zeros(1, size), torch.zeros(1, size))
    return laplace, find_peak(laplace, node, torch.full((size,), 3.0))


def correlated(size):
    scale = torch.linspace(0.1, 0.4, size)
    covariance = (0.7 + 0.3 * torch.eye(size)) * scale * scale[:, None]
    return torch.distributions.MultivariateNormal(torch.linspace(2, -3, size), covariance)


@pytest.mark.parametrize("size", [2, 6])
def test_the_peak_of_a_gaussian_marginal_is_that_gaussian(size):
    law = correlated(size)
    laplace, peak = peak_of(law.log_prob, size)
    assert peak.converged
    torch.testing.assert_close(tuple(peak.gaussian), (law.loc, law.scale_tril), rtol=0, atol=0.01)
    torch.testing.assert_close(
        in_order(laplace, peak.tangent), 2 * torch.eye(size), rtol=0, atol=1e-3
    )


def test_a_scan_gives_the_quantiles_of_a_skewed_marginal():
    laplace, peak = peak_of(lambda t: (2 * t - t.exp())[:, 0], 1)
    quantiles = (peak.node.hyper + scan(laplace, peak).offsets)[0]
    scores = stats.norm.ppf(stats.loggamma(2).cdf(quantiles))
    np.testing.assert_allclose(scores[2:-2], SCORES[2:-2], atol=0.15)


def test_scattered_values_have_the_marginals_correlations_and_are_wider():
    law = correlated(2)
    laplace, peak = peak_of(law.log_prob, 2)
    values = scattered(peak, scan(laplace, peak), 512, 1.3)
    torch.testing.assert_close(values.mean(0), law.loc, rtol=0, atol=0.02)
    torch.testing.assert_close(values.T.cov(), 1.3**2 * law.covariance_matrix, rtol=0.06, atol=0)
