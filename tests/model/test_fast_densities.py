import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

from pyro_vgc.model.program import Program
from pyro_vgc.model.prototype import read_model
from pyro_vgc.model.reading import read_density

ROWS = 2**14 + 7
X = torch.randn(ROWS, 2, generator=torch.Generator().manual_seed(0))
COUNTS = (torch.arange(ROWS) % 2).float()

LIKELIHOODS = {
    "bernoulli": (
        lambda eta: dist.Bernoulli(logits=30 * eta),
        lambda eta, y: special.log_expit(30 * eta * (2 * y - 1)),
    ),
    "poisson": (
        lambda eta: dist.Poisson(eta.exp()),
        lambda eta, y: stats.poisson(np.exp(eta)).logpmf(y),
    ),
    "normal": (
        lambda eta: dist.Normal(eta, eta[0].exp()),
        lambda eta, y: stats.norm(eta, np.exp(eta[0])).logpdf(y),
    ),
}


def density_of(likelihood):
    def model():
        beta = pyro.sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        with pyro.plate("rows", ROWS):
            pyro.sample("y", likelihood(X @ beta), obs=COUNTS)

    target = read_density(read_model(Program(model)), None, np.inf).target
    target.record(torch.zeros(2))
    assert target.tape is not None
    return target


@pytest.mark.parametrize("name", LIKELIHOODS)
def test_a_tape_gives_scipys_values_gradients_and_curvature(name):
    likelihood, terms = LIKELIHOODS[name]

    def exact(point):
        return terms(X.double().numpy() @ point, COUNTS.double().numpy()).sum()

    def slope(function, point):
        return (
            np.array([function(point + h) - function(point - h) for h in 1e-4 * np.eye(2)]) / 2e-4
        )

    target, points = density_of(likelihood), torch.tensor([[0.3, -0.5], [-0.1, 0.2], [1.0, 0.4]])
    found = zip(points.double().numpy(), target(points), *target.hessian(points), strict=True)
    for point, value, gradient, hessian in found:
        assert float(value) == pytest.approx(exact(point), rel=1e-6)
        np.testing.assert_allclose(gradient, slope(exact, point), rtol=1e-3)
        curvature = slope(lambda x: slope(exact, x), point)
        np.testing.assert_allclose(hessian, curvature, atol=2e-3 * np.abs(curvature).max())


def test_one_row_of_many_out_of_range_rules_a_point_out():
    target = density_of(lambda eta: dist.Laplace(0.0, 9 + eta))
    edge = 9 / float(X[:, 0].max())
    inside, outside = target(torch.tensor([[-0.999 * edge, 0.0], [-1.001 * edge, 0.0]]))
    assert inside.isfinite() and not outside.isfinite()
