import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import special, stats

from pyro_vgc.model.log_joint import LogJoint
from pyro_vgc.model.program import Program
from pyro_vgc.model.prototype import read_model

pytestmark = pytest.mark.usefixtures("float64")
Y = torch.tensor([0.3, -1.0, 2.0], dtype=torch.float64)


def log_joint_of(model, *args):
    prototype = read_model(Program(model, args))
    return LogJoint(prototype.program, prototype.layout, prototype.point)


def observing(likelihood):
    """A model with latents `mean` and `scale`, and its log prior on the unconstrained line."""

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 3):
            likelihood(mean, scale)

    return model


def normal(mean, scale):
    pyro.sample("y", dist.Normal(mean, scale), obs=Y)


def row_scales(mean, scale):
    pyro.sample("y", dist.Normal(mean, scale * torch.tensor([1.0, 2, 3])), obs=Y)


def masked_and_scaled(mean, scale):
    with poutine.mask(mask=Y > 0), poutine.scale(scale=2.5):
        pyro.sample("y", dist.StudentT(4.0, mean, scale), obs=Y)


def mixture(mean, scale):
    components = dist.Normal(torch.stack([mean, -mean]), scale)
    pyro.sample(
        "y", dist.MixtureSameFamily(dist.Categorical(torch.tensor([0.3, 0.7])), components), obs=Y
    )


def enumerated(mean, scale):
    sign = pyro.sample("sign", dist.Bernoulli(0.3), infer={"enumerate": "parallel"})
    normal((2 * sign - 1) * mean, scale)


def branching(mean, scale):
    normal(mean if mean > -100 else 0.0, scale)


def leaves_torch(mean, scale):
    normal(mean, scale.item())


def scipy_normal(m, s):
    return stats.norm.logpdf(Y, m, s).sum()


def scipy_mixture(m, s):
    return special.logsumexp(stats.norm.logpdf(Y[:, None], [m, -m], s), 1, b=[0.3, 0.7]).sum()


CASES = {
    normal: scipy_normal,
    row_scales: lambda m, s: scipy_normal(m, s * np.array([1, 2, 3])),
    masked_and_scaled: lambda m, s: 2.5 * stats.t.logpdf(Y[Y > 0], 4, m, s).sum(),
    mixture: scipy_mixture,
    enumerated: scipy_mixture,
    branching: scipy_normal,
    leaves_torch: scipy_normal,
}


@pytest.mark.parametrize("likelihood", CASES, ids=lambda f: f.__name__)
def test_value_gradient_and_hessian_match_scipy(likelihood):
    def exact(y):
        return stats.norm.logpdf(y, 0, [2, 1]).sum() + CASES[likelihood](y[0], np.exp(y[1]))

    def derivative(f, y):
        return np.array([(f(y + step) - f(y - step)) / 2e-4 for step in 1e-4 * np.eye(2)])

    target, points = log_joint_of(observing(likelihood)), 0.5 * torch.randn(3, 2)
    assert (target.why_slow is not None) == (likelihood in (branching, leaves_torch))
    values, gradients = target.value_and_gradient(points)
    for point, value, gradient, hessian in zip(
        points.numpy(), values, gradients, target.hessian(points)[1], strict=True
    ):
        assert value == pytest.approx(exact(point))
        np.testing.assert_allclose(gradient, derivative(exact, point), rtol=1e-5, atol=1e-5)
        expected = derivative(lambda y: derivative(exact, y), point)
        np.testing.assert_allclose(hessian, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("likelihood", [normal, mixture, enumerated], ids=lambda f: f.__name__)
def test_tape_and_chunks_change_nothing(likelihood):
    target, points = log_joint_of(observing(likelihood)), torch.randn(3, 7, 2)
    expected = target.value_and_gradient(points[0])
    target.record(points[1, 0])
    assert target.tape is not None
    torch.testing.assert_close(target.value_and_gradient(points[0]), expected)
    target.chunk = 2
    torch.testing.assert_close(target.value_and_gradient(points[0]), expected)


@pytest.mark.parametrize(
    "factorise", [torch.linalg.cholesky, lambda a: torch.linalg.cholesky_ex(a, check_errors=True).L]
)
def test_a_failed_draw_spoils_only_itself(factorise):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 0.1))
        pyro.factor("det", factorise(torch.eye(2) + x * (1 - torch.eye(2))).diagonal().log().sum())

    points = torch.tensor([[0.5], [2.0], [-0.2], [0.0], [0.1]])
    values, gradients = log_joint_of(model).value_and_gradient(points)
    expected = dist.Normal(0.0, 0.1).log_prob(points) + 0.5 * (1 - points**2).log()
    torch.testing.assert_close(values, expected[:, 0], equal_nan=True)
    assert gradients[1] == 0


def test_impossible_parameters_and_data_have_no_density():
    """Without validation, torch's formulas are finite at both."""

    def model():
        x = pyro.sample("x", dist.Normal(1.0, 0.1))
        pyro.sample("count", dist.Poisson(x - 0.5), obs=torch.tensor(0.0))
        pyro.sample("size", dist.Pareto(x, 2.0), obs=torch.tensor(2.0))

    values = log_joint_of(model)(torch.tensor([[0.2], [1.0], [3.0]]))
    assert values.isneginf().tolist() == [True, False, True]


def test_a_hidden_markov_chain_matches_the_forward_algorithm():
    moves = torch.tensor([[0.9, 0.1], [0.4, 0.6]])

    def model():
        gap, state = pyro.sample("gap", dist.Normal(0.0, 1.0)), 0
        for t in pyro.markov(range(3)):
            state = pyro.sample(
                f"s{t}", dist.Categorical(moves[state]), infer={"enumerate": "parallel"}
            )
            pyro.sample(f"y{t}", dist.Normal(gap * state, 1.0), obs=Y[t])

    belief = np.array([1.0, 0.0])
    for y in Y.numpy():
        belief = belief @ moves.numpy() * stats.norm.pdf(y, [0, 1.5])
    target = log_joint_of(model)
    assert target.why_slow is None
    assert target(torch.tensor([[1.5]])).item() == pytest.approx(
        np.log(belief.sum()) + stats.norm.logpdf(1.5)
    )
