import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import Adam
from scipy import optimize, stats

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.paper import Algorithm1
from pyro_vgc.paper.simplex import project

DEGREE = 6
RANKS = np.arange(1, DEGREE + 1)[:, None]


def model():
    a = pyro.sample("a", dist.Normal(0.5, 0.7))
    b = pyro.sample("b", dist.Gamma(3.0, a.exp()))
    pyro.sample("c", dist.Beta(1 + b, 3.0))


def score(x):
    """∇ log p(x), from the model's formulas."""
    a, b, c = x = torch.tensor(x).requires_grad_()
    log_p = dist.Normal(0.5, 0.7).log_prob(a) + dist.Gamma(3.0, a.exp()).log_prob(b)
    return torch.autograd.grad(log_p + dist.Beta(1 + b, 3.0).log_prob(c), x)[0].numpy()


def nearest_on_simplex(column):
    excess = lambda shift: np.maximum(column - shift, 0).sum() - 1  # noqa: E731
    return np.maximum(column - optimize.brentq(excess, column.min() - 1, column.max()), 0)


def printed_gradients(mu, c, omega, noise, entropy):
    """Section 5 of the paper, term by term."""
    z = mu + c @ noise
    u, phi = stats.norm.cdf(z), stats.norm.pdf(z)
    basis = stats.beta(RANKS, DEGREE - RANKS + 1)
    big_b, small_b = (omega * basis.cdf(u)).sum(0), (omega * basis.pdf(u)).sum(0)
    references = [stats.norm(), stats.expon(), stats.beta(2, 2)]
    h = np.array([r.ppf(level) for r, level in zip(references, big_b, strict=True)])
    psi = np.array([r.pdf(x) for r, x in zip(references, h, strict=True)])
    d_psi = np.array([-h[0] * psi[0], -psi[1], 6 - 12 * h[2]])
    d_b = (omega * basis.pdf(u) * ((RANKS - 1) / u - (DEGREE - RANKS) / (1 - u))).sum(0)
    d_h = small_b * phi / psi
    d_z = score(h) * d_h + d_b * phi / small_b - z - d_psi * d_h / psi
    d_omega = (score(h) / psi - d_psi / psi**2) * basis.cdf(u) + basis.pdf(u) / small_b
    if entropy == "analytic":
        return d_z, np.tril(np.outer(d_z, noise)) + np.diag(1 / np.diag(c)), d_omega
    d_z = d_z + np.linalg.solve(c.T, noise)
    return d_z, np.tril(np.outer(d_z, noise)), d_omega


@torch.no_grad()
def state(guide):
    (part,) = guide.family.parts
    mu, root = part.gaussian.moments()
    c = root if root.dim() == 2 else root.diag()
    return mu.numpy(), c.numpy(), part.blocks[0].log_weights.softmax(0).numpy()


def step_with_known_noise(svi, seed):
    torch.manual_seed(seed)
    noise = torch.empty(1, 3).normal_()[0].numpy()
    torch.manual_seed(seed)
    svi.step()
    return noise


def literal(**options):
    guide = AutoGaussianCopulaBP(model, margins="literal", degree=DEGREE, **options)
    guide()
    return guide


@pytest.mark.parametrize("copula", ["full", "independent"])
@pytest.mark.parametrize("entropy", ["stochastic", "analytic"])
def test_each_step_is_the_printed_one(float64, copula, entropy):
    guide = literal(copula=copula, entropy=entropy)
    optimiser = Algorithm1(guide, lr_loc=lambda t: 0.03 / t, lr_scale=0.01, lr_weights=0.03)
    svi = SVI(model, guide, optimiser, Trace_ELBO())
    pattern = np.eye(3) if copula == "independent" else 1
    zeros = []
    for t in range(1, 13):
        mu, c, omega = state(guide)
        d_mu, d_c, d_omega = printed_gradients(mu, c, omega, step_with_known_noise(svi, t), entropy)
        new_mu, new_c, new_omega = state(guide)
        np.testing.assert_allclose(new_mu, mu + 0.03 / t * d_mu, atol=1e-8)
        expected = c + 0.01 * d_c * pattern
        np.testing.assert_allclose(new_c, expected * np.sign(np.diag(expected)), atol=1e-8)
        expected = np.apply_along_axis(nearest_on_simplex, 0, omega + 0.03 * d_omega)
        np.testing.assert_allclose(new_omega, expected, atol=1e-8)
        zeros.append(expected == 0)
    zeros = np.array(zeros)
    assert (zeros[:-1] & ~zeros[1:]).any(), "no weight reached zero and came back"


def test_a_step_through_zero_keeps_the_covariance(float64):
    guide = literal()
    mu, c, omega = state(guide)
    svi = SVI(model, guide, Algorithm1(guide, lr_loc=0, lr_scale=30.0, lr_weights=0), Trace_ELBO())
    noise = step_with_known_noise(svi, 0)
    expected = c + 30.0 * printed_gradients(mu, c, omega, noise, "stochastic")[1]
    assert (np.diag(expected) < 0).any()
    new_mu, new_c, new_omega = state(guide)
    np.testing.assert_allclose(new_c @ new_c.T, expected @ expected.T, atol=1e-8)
    np.testing.assert_allclose(new_mu, mu, atol=1e-12)
    np.testing.assert_allclose(new_omega, omega, atol=1e-12)


def test_the_clip_limits_each_gradient(float64):
    guide = literal()
    before = state(guide)
    optimiser = Algorithm1(guide, lr_loc=1.0, lr_scale=2.0, lr_weights=3.0, clip_norm=1e-4)
    SVI(model, guide, optimiser, Trace_ELBO()).step()
    mu, c, omega = (new - old for new, old in zip(state(guide), before, strict=True))
    assert [np.linalg.norm(mu), np.linalg.norm(c)] == pytest.approx([1e-4, 2e-4])
    assert np.linalg.norm(omega, axis=0) == pytest.approx(3e-4)


@pytest.mark.parametrize("scale", [1e-3, 1.0, 30.0])
def test_projection_is_the_nearest_point(float64, scale):
    points = scale * torch.randn(7, 40)
    expected = np.apply_along_axis(nearest_on_simplex, 0, points.numpy())
    np.testing.assert_allclose(project(points), expected, atol=1e-10)


def test_projection_survives_a_huge_step():
    assert project(torch.tensor([[1e20], [0.0], [-1e20]])).flatten().tolist() == [1, 0, 0]


def test_weights_of_zero_stay_finite(dtype):
    def narrow():
        pyro.sample("x", dist.Gamma(5.0, 2.0))

    guide = AutoGaussianCopulaBP(narrow, margins="vit")
    svi = SVI(narrow, guide, Algorithm1(guide, lr_weights=0.05), Trace_ELBO())
    assert all(math.isfinite(svi.step()) for _ in range(100))
    assert (state(guide)[2] < 1e-15).any()
    assert all(parameter.isfinite().all() for parameter in guide.parameters())
    assert guide.marginal("x").log_prob(torch.tensor([1e-6, 2.0, 40.0])).isfinite().all()


@pytest.mark.parametrize(
    ("margins", "scale"),
    [("bernstein", 1e-3), ("gaussian", 1e4), ("literal", 0.1), (dist.Normal, 1.0)],
)
def test_the_defaults_converge_at_any_scale(margins, scale):
    def scaled():
        pyro.sample("x", dist.Normal(3 * scale, scale))

    start = {"init_loc_fn": lambda site: torch.tensor(2.5 * scale), "init_scale": 0.7 * scale}
    guide = AutoGaussianCopulaBP(scaled, margins=margins, **start)
    svi = SVI(scaled, guide, Algorithm1(guide), Trace_ELBO())
    for _ in range(300):
        svi.step()
    quantiles = guide.quantiles(stats.norm.cdf([-1, 0, 1]))["x"] / scale
    assert quantiles.tolist() == pytest.approx([2, 3, 4], abs=0.1)


def with_parameter():
    x = pyro.sample("x", dist.Normal(pyro.param("mean", torch.tensor(0.0)), 1.0))
    pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(2.0))


def test_the_models_parameters_go_to_another_optimiser():
    guide = AutoGaussianCopulaBP(with_parameter, margins="gaussian")
    with pytest.raises(ValueError, match="'mean' does not belong.*others="):
        SVI(with_parameter, guide, Algorithm1(guide), Trace_ELBO()).step()
    optimiser = Algorithm1(guide, lr_loc=0.1, others=Adam({"lr": 0.1}))
    loss = Trace_ELBO(64, max_plate_nesting=0, vectorize_particles=True)
    svi = SVI(with_parameter, guide, optimiser, loss)
    for _ in range(150):
        svi.step()
    assert pyro.param("mean").item() == pytest.approx(2.0, abs=0.2)  # the evidence's maximum


def test_subsampled_sites_learn():
    data = torch.tensor([-2.0, 0.0, 1.0, 4.0])

    def local():
        with pyro.plate("rows", 4, subsample_size=2) as rows:
            x = pyro.sample("x", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(x, 1.0), obs=data[rows])

    guide = AutoGaussianCopulaBP(local, margins="gaussian", init_loc_fn=lambda s: s["fn"].mean)
    svi = SVI(local, guide, Algorithm1(guide, lr_loc=0.05, lr_scale=0.02), Trace_ELBO())
    for _ in range(150):
        svi.step()
    torch.testing.assert_close(guide.median()["x"], data / 2, atol=0.02, rtol=0)


def test_a_saved_schedule_resumes(tmp_path):
    guide, seen = literal(), []
    first = Algorithm1(guide)
    for _ in range(3):
        SVI(model, guide, first, Trace_ELBO()).step()
    first.save(tmp_path / "optimiser.pt")
    second = Algorithm1(guide, lr_loc=lambda t: seen.append(t) or 0.01)
    second.load(tmp_path / "optimiser.pt")
    SVI(model, guide, second, Trace_ELBO()).step()
    assert seen == [4]


def test_an_overflowing_step_is_not_taken():
    guide = literal()
    before = [parameter.clone() for parameter in guide.parameters()]
    with pytest.raises(FloatingPointError, match="not taken.*clip_norm"):
        SVI(model, guide, Algorithm1(guide, lr_scale=1e300), Trace_ELBO()).step()
    assert all(map(torch.equal, before, guide.parameters()))


@pytest.mark.parametrize(
    ("guide_options", "options", "message"),
    [
        ({}, {"lr_loc": -1.0}, "lr_loc must be a number"),
        ({}, {"lr_weights": lambda t: math.nan}, r"lr_weights\(1\) must be a number"),
        ({}, {"clip_norm": 0}, "clip_norm must be a positive"),
        ({}, {"others": "adam"}, "others must be an optimiser"),
        ({"copula": "low_rank"}, {}, "low-rank.*'full' and 'independent'"),
    ],
)
def test_bad_input(guide_options, options, message):
    guide = AutoGaussianCopulaBP(model, **guide_options)
    with pytest.raises(ValueError, match=message):
        SVI(model, guide, Algorithm1(guide, **options), Trace_ELBO()).step()


def test_other_guides_are_refused():
    with pytest.raises(ValueError, match="guide must be an AutoGaussianCopulaBP.*AutoNormal"):
        Algorithm1(pyro.infer.autoguide.AutoNormal(model))


def test_it_keeps_bernstein_margins_at_any_size():
    def many():
        pyro.sample("x", dist.Gamma(2.0, 1.0).expand([300]).to_event(1))

    guide = AutoGaussianCopulaBP(many, copula="independent", start="plain")
    Algorithm1(guide)
    guide()
    assert "bernstein(10)" in repr(guide)
