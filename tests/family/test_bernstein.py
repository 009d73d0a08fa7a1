import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from pyro_vgc.family import normal
from pyro_vgc.family.bernstein import sandwich
from pyro_vgc.family.references import (
    BetaReference,
    ExponentialReference,
    Mirrored,
    NormalReference,
)
from pyro_vgc.family.warp import invert

# Each reference with Ψ in SciPy, and the map T from the line onto its support.
CASES = {
    "normal": (NormalReference(), stats.norm(), lambda y: y),
    "exponential": (ExponentialReference(), stats.expon(), np.exp),
    "beta": (BetaReference(), stats.beta(2, 2), special.expit),
}
REFERENCES = [case[0] for case in CASES.values()] + [Mirrored(ExponentialReference())]


def g(z, weights, reference):
    return sandwich(z[:, None], weights[:, None], [(reference, 1)])


def random_weights(degree):
    return torch.distributions.Dirichlet(torch.ones(degree, dtype=torch.float64)).sample()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("degree", [1, 2, 10, 100])
def test_values_and_slopes_are_the_papers(case, degree, dtype):
    reference, psi, to_support = CASES[case]
    weights, z = random_weights(degree), np.linspace(-4.5, 4.5, 31)
    r, u = np.arange(1, degree + 1), stats.norm.cdf(z)[:, None]
    big_b = special.betainc(r, degree - r + 1, u) @ weights.numpy()
    small_b = stats.beta.pdf(u, r, degree - r + 1) @ weights.numpy()
    h = psi.ppf(big_b)
    log_h_slope = np.log(small_b) + stats.norm.logpdf(z) - psi.logpdf(h)

    y, log_slope, _ = (
        t[:, 0].double().numpy() for t in g(torch.tensor(z).to(dtype), weights.to(dtype), reference)
    )
    log_t_slope = {
        "normal": 0,
        "exponential": y,
        "beta": -np.logaddexp(0, y) - np.logaddexp(0, -y),
    }[case]
    tolerance = 2e-4 if dtype == torch.float32 else 1e-6
    np.testing.assert_allclose(
        to_support(y), h, rtol=tolerance, atol=tolerance * (case == "normal")
    )
    np.testing.assert_allclose(log_slope + log_t_slope, log_h_slope, atol=tolerance)


@pytest.mark.parametrize("reference", REFERENCES, ids=repr)
def test_gradients_match_finite_differences(reference, float64):
    z = torch.tensor([-45.0, -9.0, -1.0, 0.1, 2.0, 9.0, 45.0], requires_grad=True)
    logits = torch.randn(6, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z, w: g(z, w.softmax(0), reference)[:2], (z, logits))


@pytest.mark.parametrize("reference", REFERENCES, ids=repr)
def test_log_slope_and_bend_match_autograd(reference, float64):
    z = torch.linspace(-50, 50, 41, requires_grad=True)
    value, log_slope, convexity = g(z, random_weights(10), reference)
    (slope,) = torch.autograd.grad(value.sum(), z, retain_graph=True)
    torch.testing.assert_close(slope.log(), log_slope[:, 0].detach())
    torch.testing.assert_close(torch.autograd.grad(log_slope.sum(), z)[0], convexity[:, 0])


@pytest.mark.parametrize("z", [15.0, 40.0, 300.0, 1e4])
def test_tails_follow_their_asymptotic_forms(z, dtype):
    """Far out, B(u) = k·ω₁·u and 1 − B(u) = k·ω_k·(1 − u)."""
    weights = random_weights(10)
    low, high = (special.log_ndtr(-z) + math.log(10 * weights[i]) for i in (0, -1))
    expected = {
        "normal": [special.ndtri_exp(low), -special.ndtri_exp(high)],
        "exponential": [low, math.log(-high)],
        "beta": [(low - math.log(3)) / 2, -(high - math.log(3)) / 2],
    }
    for case, (reference, *_) in CASES.items():
        found = g(torch.tensor([-z, z]), weights.to(dtype), reference).value[:, 0]
        np.testing.assert_allclose(found, expected[case], rtol=1e-6)


@given(
    logits=st.lists(st.floats(-35, 35), min_size=1, max_size=12),
    z=st.floats(-1000, 1000),
    reference=st.sampled_from(REFERENCES),
)
def test_float32_agrees_with_float64_at_extremes(logits, z, reference):
    found = []
    for dtype in (torch.float32, torch.float64):
        point = torch.tensor([z], dtype=torch.float32).to(dtype).requires_grad_()
        free = (torch.tensor(logits, dtype=torch.float32) / 2).to(dtype).requires_grad_()
        value, log_slope, _ = g(point, free.softmax(0), reference)
        gradients = torch.autograd.grad(value.sum(), [point, free])
        found.append(torch.cat([value[0], log_slope[0], *gradients]).double())
    assert found[0].isfinite().all()
    torch.testing.assert_close(*found, rtol=2e-3, atol=2e-3)


@pytest.mark.parametrize("reference", REFERENCES, ids=repr)
@pytest.mark.parametrize("vertex", [0, 4, 9])
def test_zero_weights_leave_a_finite_bijection(reference, vertex, dtype):
    z = torch.linspace(-60, 60, 241, requires_grad=True)
    weights = torch.eye(10)[vertex].requires_grad_()
    value, log_slope, convexity = g(z, weights, reference)
    gradients = torch.autograd.grad(value.sum() + log_slope.sum(), [z, weights])
    assert all(t.isfinite().all() for t in (value, log_slope, convexity, *gradients))
    assert (value[:, 0].diff() > 0).all()


@given(
    logits=st.lists(st.floats(-8, 8), min_size=1, max_size=12),
    z=st.floats(-200, 200),
    reference=st.sampled_from(REFERENCES),
)
def test_inverse_round_trip(logits, z, reference):
    weights = torch.tensor(logits, dtype=torch.float64).softmax(0)[:, None]

    def function(scores):
        return sandwich(scores, weights, [(reference, 1)])

    point = torch.tensor([[z]], dtype=torch.float64)
    torch.testing.assert_close(invert(function, function(point).value), point, rtol=1e-7, atol=1e-7)


def test_large_batches_agree_with_small_ones():
    z, weights = torch.randn(5000, requires_grad=True), random_weights(10).float().requires_grad_()
    whole = g(z, weights, NormalReference()).value
    pieces = torch.cat([g(piece, weights, NormalReference()).value for piece in z.split(500)])
    torch.testing.assert_close(whole, pieces)
    gradients = [torch.autograd.grad(v.square().mean(), weights)[0] for v in (whole, pieces)]
    torch.testing.assert_close(*gradients)


def test_normal_quantile_of_log_matches_scipy(float64):
    log_p = -torch.logspace(-0.1, 9, 50)
    np.testing.assert_allclose(
        normal.quantile_of_log(log_p), special.ndtri_exp(log_p.numpy()), rtol=1e-12
    )
