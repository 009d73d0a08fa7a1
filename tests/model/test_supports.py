import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints

from pyro_vgc.model.constraints import latent_support
from pyro_vgc.model.supports import support_of

LOWER = torch.tensor([-1.0, 0.0, 5.0], dtype=torch.float64)


def strict_lower(x):
    return x[tuple(torch.tril_indices(3, 3, -1))]


def lower(x):
    return x[tuple(torch.tril_indices(3, 3))]


# Each constraint with a value's shape, and the entries that its densities are stated in.
CASES = {
    "real": (constraints.real_vector, (3,), torch.flatten),
    "positive": (constraints.positive, (3,), torch.flatten),
    "above": (constraints.greater_than(LOWER), (3,), torch.flatten),
    "below": (constraints.less_than(-2.0), (3,), torch.flatten),
    "interval": (constraints.interval(LOWER, LOWER + 0.5), (3,), torch.flatten),
    "open end": (constraints.interval(1.0, torch.inf), (3,), torch.flatten),
    "simplex": (constraints.simplex, (4,), lambda x: x[:-1]),
    "ordered": (constraints.ordered_vector, (3,), torch.flatten),
    "positive ordered": (constraints.positive_ordered_vector, (3,), torch.flatten),
    "correlation factor": (constraints.corr_cholesky, (3, 3), strict_lower),
    "correlation": (constraints.corr_matrix, (3, 3), strict_lower),
    "cholesky": (constraints.lower_cholesky, (3, 3), lower),
    "positive definite": (constraints.positive_definite, (3, 3), lower),
}


@pytest.mark.parametrize("case", CASES)
def test_bijection(case, float64):
    constraint, shape, entries = CASES[case]
    support = support_of(constraint)
    free = torch.randn(support.free_shape(torch.Size(shape)))
    value, log_jacobian = support.constrain(free)
    assert value.shape == shape
    assert constraint.check(value).all()
    torch.testing.assert_close(support.unconstrain(value), free)
    jacobian = torch.autograd.functional.jacobian(lambda y: entries(support.constrain(y)[0]), free)
    torch.testing.assert_close(log_jacobian.sum(), jacobian.slogdet().logabsdet)
    if support.is_elementwise:
        assert (jacobian.diagonal() > 0).all()


@pytest.mark.parametrize(
    "prior",
    [
        dist.Uniform(1e6, 1e6 + 64),
        dist.Beta(0.1, 0.1),
        dist.Gamma(0.01, 1.0),
        dist.Pareto(3.0, 1.0),
    ],
    ids=str,
)
def test_rounding_never_reaches_a_bound(prior):
    value, _ = support_of(prior.support).constrain(torch.tensor([-200.0, -30.0, 30.0]))
    assert prior.log_prob(value).isfinite().all()


def test_simplex_keeps_entries_below_epsilon():
    value, _ = support_of(constraints.simplex).constrain(torch.tensor([40.0, 0.0]))
    assert value[1].log() == pytest.approx(-40.0, abs=1e-3)


def test_mixture_support_is_the_hull_of_its_components():
    components = dist.Uniform(torch.tensor([0.0, 1.0]), torch.tensor([2.0, 3.0]))
    mixture = dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), components)
    assert latent_support(mixture).label == "(0, 3)"
