import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import sparse

from pyro_vgc.family.conditional import ConditionalFamily
from pyro_vgc.family.gaussians import DiagonalGaussian, FullGaussian
from pyro_vgc.family.margins import Margins
from pyro_vgc.family.modules import Part
from pyro_vgc.family.skew import SkewMargins
from pyro_vgc.numerics.conditional import fit_conditional, survey
from pyro_vgc.numerics.curvature import Curvature
from pyro_vgc.numerics.shapes import describe
from pyro_vgc.numerics.sparsity import find_pattern
from pyro_vgc.numerics.structure import find_structure
from pyro_vgc.numerics.target import Target

SIZE = 64
ROWS = torch.arange(300)
LAGS = torch.arange(SIZE) - torch.arange(SIZE)[:, None]
DECAY = (0.9 ** LAGS.double()).triu()


def squares(x):
    return x.flatten(1).square().sum(1)


def lattice(x):
    return squares(x.view(-1, 8, 8).diff(dim=1)) + squares(x.view(-1, 8, 8).diff(dim=2))


# Each is a field's penalty, the most links that its factor needs, and the words for it.
FIELDS = {
    "groups": (squares, 0, "in independent groups"),
    "blocks": (lambda x: squares(x.view(-1, 16, 4).sum(2)), 96, "16 independent blocks of up to 4"),
    "hub": (lambda x: squares(x[:, 1:] - x[:, :1]), 63, "in independent groups given 1"),
    "chain": (lambda x: squares(x.diff()), 63, "chained"),
    "crossed": (lambda x: squares(x[:, ROWS % 59] + x[:, 59 + ROWS % 5]), 305, "given 5"),
    "lattice": (lattice, 320, "graph"),
    "sum to zero": (lambda x: squares(x.diff()) + 50 * x.sum(1) ** 2, 63, "chained"),
    "autoregression": (lambda x: squares(x @ DECAY.to(x) - 1), 63, "chained"),
    "summed steps": (lambda x: squares(x.cumsum(1) / 10 - 1), 63, "chained"),
}


@pytest.fixture(params=FIELDS)
def field(request, float64):
    """A Gaussian field whose penalty a hyperparameter weighs, with data on every coordinate."""
    penalty, *expected = FIELDS[request.param]
    data = torch.randn(SIZE)

    def log_density(x):
        own = x[:, 1:].contiguous()
        return -(20 * x[:, 0] ** 2 + x[:, 0].exp() * penalty(own) + squares(own - data)) / 2

    target, point, scale = Target(log_density, 10**5), torch.zeros(SIZE + 1), torch.ones(SIZE + 1)
    structure = find_structure(target, point, scale, torch.tensor([0]), [1 + torch.arange(SIZE)])
    return target, structure, *expected


def fitted(target, structure):
    head, rest = (
        Part(FullGaussian(1), [Margins(1)]),
        Part(DiagonalGaussian(SIZE), [SkewMargins(SIZE)]),
    )
    family, point = ConditionalFamily([head, rest]), torch.zeros(SIZE + 1)
    with torch.no_grad():
        fit_conditional(family, survey(target, structure, point, point + 1), lambda elbo: None)
    return family


def test_the_factor_is_as_sparse_as_the_field(field):
    target, structure, most, words = field
    links = Curvature(target, structure).links
    assert links.count <= most and words in describe(links)


def test_a_batch_of_dense_factors_is_that_of_the_sparse_solver(field, monkeypatch):
    curvature, hyper = Curvature(*field[:2]), torch.tensor([[-0.3], [0.0], [0.4]])
    ones = torch.ones(3, SIZE)
    *_, entries, stiffness = curvature.at(hyper, 0 * ones, ones)
    entries[2, curvature.diagonal[5]] *= -1  # it needs damping
    expected = curvature.factor(entries, stiffness, ones[0])
    monkeypatch.setattr("pyro_vgc.numerics.curvature._DENSE_SIZE", SIZE)
    assert expected.damping[2] > 0
    torch.testing.assert_close(curvature.factor(entries, stiffness, ones[0]), expected)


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


@given(st.integers(1, 600), st.floats(0, 3), st.integers(0, 3), st.integers(0, 99))
def test_probes_miss_no_entry_of_any_pattern(size, degree, hubs, seed):
    rng, count = np.random.default_rng(seed), int(size * degree)
    torch.manual_seed(seed)
    truth = np.eye(size, dtype=bool)
    truth[tuple(rng.integers(size, size=(2, count)))] = True
    truth[rng.integers(size, size=hubs)] = True
    truth |= truth.T

    def probe(buckets, count):
        return (buckets == np.arange(count)[:, None]) @ sparse.csr_matrix(truth).astype(int) > 0

    found = find_pattern(probe, size, np.arange(0), 0, 10_000).toarray()
    assert found[truth].all() and found.sum() <= 1.1 * truth.sum() + 10


def test_the_twin_in_a_funnel_s_neck_is_drawn_last(float64):
    def log_density(x):
        first, second = x[:, 1:].view(-1, 20, 2).unbind(2)
        neck = squares(first * (-x[:, :1]).exp()) + 40 * x[:, 0] + x[:, 0] ** 2 / 4
        return -(neck + squares(second) + squares(first + second)) / 2

    point = torch.zeros(41)
    for swap in (torch.arange(41), torch.tensor([0, *(1 + (torch.arange(40) ^ 1))])):
        target = Target(lambda x, swap=swap: log_density(x[:, swap].contiguous()))
        structure = find_structure(target, point, point + 1, swap[:1], [1 + torch.arange(40)])
        with torch.no_grad():
            curvature = survey(target, structure, point, point + 1).laplace.curvature
        assert (swap[curvature.structure.field[curvature.links.rows]] % 2 == 1).all()
