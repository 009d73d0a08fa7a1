import numpy as np
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

from pyro_vgc.family.fixed_form import FixedFormMargins, QuantileMap, example_of, reference_for

AFFINE = [dist.transforms.AffineTransform(1.0, 2.0)]

# Each distribution, its twin in SciPy, and the map from its support to the line.
CASES = {
    "normal": (dist.Normal(1.0, 2.0), stats.norm(1, 2), np.asarray),
    "transformed": (
        dist.TransformedDistribution(dist.Cauchy(0.0, 1.0), AFFINE),
        stats.cauchy(1, 2),
        np.asarray,
    ),
    "student": (dist.StudentT(3.0, 1.0, 2.0), stats.t(3, 1, 2), np.asarray),
    "exponential": (dist.Exponential(0.25), stats.expon(scale=4), np.log),
    "weibull": (dist.Weibull(2.0, 1.5), stats.weibull_min(1.5, scale=2), np.log),
    "gamma": (dist.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25), np.log),
    "chi2": (dist.Chi2(3.0), stats.chi2(3), np.log),
    "inverse gamma": (dist.InverseGamma(2.0, 3.0), stats.invgamma(2, scale=3), np.log),
    "beta": (dist.Beta(2.0, 0.75), stats.beta(2, 0.75), special.logit),
}


@pytest.mark.parametrize("name", CASES)
def test_references_match_scipy(name):
    given, exact, to_line = CASES[name]
    levels = torch.tensor([1e-4, 0.2, 0.7, 0.999], dtype=torch.float64)

    def at(u):
        return reference_for(given).quantile(torch.minimum(u, 1 - u).log(), u < 0.5)

    found, above, below = at(levels), at(levels + 1e-7), at(levels - 1e-7)
    np.testing.assert_allclose(found.value, to_line(exact.ppf(levels)), rtol=1e-6)
    rise = above.value - below.value
    np.testing.assert_allclose(found.log_pdf, (2e-7 / rise).log(), atol=1e-4)
    np.testing.assert_allclose(found.score, (above.log_pdf - below.log_pdf) / rise, rtol=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("family", [dist.Gumbel, dist.Weibull, dist.Kumaraswamy])
def test_slope_and_bend_match_autograd_within_and_beyond_the_last_score(float64, family, sign):
    scores = torch.tensor([-40.0, -5.5, -3.0, 0.2, 4.0, 5.5, 40.0], requires_grad=True)
    warp = QuantileMap(family(torch.tensor(2.0), torch.tensor(1.5)), sign)(scores)
    assert (warp.value.diff() > 0).all()
    (slope,) = torch.autograd.grad(warp.value.sum(), scores, retain_graph=True)
    (convexity,) = torch.autograd.grad(warp.log_slope.sum(), scores)
    torch.testing.assert_close(warp.log_slope, slope.log(), atol=1e-6, rtol=0)
    torch.testing.assert_close(warp.convexity, convexity, atol=1e-5, rtol=0)


def test_the_start_matches_each_coordinate_at_its_own_scale(dtype):
    loc, scale = torch.tensor([-3e4, 0.0, 2.0]), torch.tensor([1e3, 1e-4, 1.0])
    margins = FixedFormMargins(3, dist.Laplace, None, 1)
    with torch.no_grad():
        margins.start(loc, scale, torch.ones(3))
        scores = torch.tensor([[-1.0], [0.0], [1.0]]).expand(3, 3)
        found = (margins(loc, scale)(scores).value - loc) / scale
    torch.testing.assert_close(found, scores, atol=1e-3, rtol=0)


def test_only_a_differentiable_inverse_cdf_makes_a_margin():
    assert isinstance(example_of(dist.Weibull), dist.Weibull)
    assert [example_of(f) for f in (dist.Gamma, dist.Poisson, dist.Dirichlet)] == [None] * 3
