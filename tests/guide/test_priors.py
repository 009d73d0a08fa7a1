"""With no data the posterior is the prior, which is known exactly on every support."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.distributions import constraints
from pyro.infer import Trace_ELBO
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP

LEVELS = (np.arange(1000) + 0.5) / 1000


def error(draws, exact):
    """The 1-Wasserstein distance in standard deviations."""
    return np.abs(np.quantile(draws.double(), LEVELS) - exact.ppf(LEVELS)).mean() / exact.std()


def particles():
    return Trace_ELBO(num_particles=32, vectorize_particles=True, max_plate_nesting=0)


def test_every_elementwise_support_at_every_scale(train, dtype):
    scales = torch.tensor([1e-6, 1.0, 1e6])

    def model():
        pyro.sample("real", dist.Gumbel(3 * scales, scales).to_event(1))
        pyro.sample("positive", dist.HalfNormal(scales).to_event(1))
        pyro.sample("interval", dist.Uniform(scales, 3 * scales).to_event(1))
        below = pyro.sample("below", dist.ImproperUniform(constraints.less_than(scales), (), (3,)))
        pyro.factor("below_prior", dist.Exponential(1 / scales).log_prob(scales - below).sum(-1))

    guide = AutoGaussianCopulaBP(model)
    train(model, guide, elbo=particles(), lr=0.05, steps=500)
    draws = {name: value / scales for name, value in guide.get_samples(4000).items()}
    draws["below"] = 1 - draws["below"]
    exact = [stats.gumbel_r(3), stats.halfnorm(), stats.uniform(1, 2), stats.expon()]
    for value, truth in zip(draws.values(), exact, strict=True):
        assert value.dtype == dtype
        assert max(error(column, truth) for column in value.T) < 0.04


def uniform_below_a_latent():
    a = pyro.sample("a", dist.Gamma(2.0, 1.0))
    pyro.sample("x", dist.Uniform(0.0, a))


def ordered_normals():
    x = pyro.sample("x", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    pyro.factor("prior", dist.Normal(0.0, 1.0).log_prob(x).sum(-1))


def prior(make):
    return lambda: pyro.sample("x", make())


def gamma_mixture():
    components = dist.Gamma(torch.tensor([3.0, 4.0]), 1.0)
    return dist.MixtureSameFamily(dist.Categorical(torch.tensor([1.0, 1e-9])), components)


# Each model with an entry of site x and its exact distribution.
CASES = {
    "dependent": (uniform_below_a_latent, lambda x: x, stats.expon()),
    "ordered": (ordered_normals, lambda x: x[:, 1], stats.skewnorm(1)),
    "simplex": (
        prior(lambda: dist.Dirichlet(torch.tensor([1.0, 2, 3]))),
        lambda x: x[:, 2],
        stats.beta(3, 3),
    ),
    "sparse simplex": (
        prior(lambda: dist.Dirichlet(torch.full((3,), 0.1))),
        lambda x: x[:, 1],
        stats.beta(0.1, 0.2),
    ),
    "2 x 2 LKJ": (
        prior(lambda: dist.LKJCholesky(2, 2.0)),
        lambda x: x[:, 1, 0],
        stats.beta(2, 2, -1, 2),
    ),
    "3 x 3 LKJ": (
        prior(lambda: dist.LKJCholesky(3, 2.0)),
        lambda x: (x @ x.mT)[:, 2, 1],
        stats.beta(2.5, 2.5, -1, 2),
    ),
    "Wishart": (
        prior(lambda: dist.Wishart(6.0, 1e4 * torch.eye(2))),
        lambda x: x[:, 1, 1],
        stats.chi2(6, scale=1e4),
    ),
    "mixture": (prior(gamma_mixture), lambda x: x, stats.gamma(3)),
}


@pytest.mark.parametrize("case", CASES)
def test_other_supports(case, train):
    model, entry, exact = CASES[case]
    guide = AutoGaussianCopulaBP(model)
    train(model, guide, elbo=particles(), lr=0.05, steps=250)
    assert error(entry(guide.get_samples(4000)["x"]), exact) < 0.1
    median = guide.quantiles([0.5])["x"]
    if "LKJ" not in case:
        assert abs(float(entry(median)) - exact.median()) < 0.1 * exact.std()
    site = pyro.poutine.trace(pyro.condition(model, guide.median())).get_trace().nodes["x"]
    assert site["fn"].support.check(site["value"]).all()
