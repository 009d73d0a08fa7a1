import numpy as np
import pytest
import torch
from scipy import stats

from pyro_vgc.density.target import Target
from pyro_vgc.family.gaussians import Moments
from pyro_vgc.optimize.gaussian import (
    DENSE_LIMIT,
    improving_starts,
    is_ridge,
    plausible_range,
    roughness,
    settled,
    valid_modes,
)

pytestmark = pytest.mark.usefixtures("float64")


def last_start(log_density, size):
    return [*improving_starts(Target(log_density), torch.rand(4, size), torch.ones(size))][-1]


def test_a_gaussian_is_its_own_start_and_has_its_own_mass():
    law = torch.distributions.MultivariateNormal(torch.arange(3.0), 3.6 + 0.4 * torch.eye(3))
    start = last_start(law.log_prob, 3)
    assert start.converged and not start.has_walls
    torch.testing.assert_close(tuple(start.gaussian), (law.loc, law.scale_tril))
    assert settled(Target(law.log_prob), start).log_mass == pytest.approx(-1.5 * np.log(2 * np.pi))


@pytest.mark.parametrize("size", [3, DENSE_LIMIT + 1])
def test_a_skewed_density_gets_the_highest_elbo_and_not_its_mode(size):
    # For the log of a Gamma(2), that is N(log 2 − 1/4, 1/2).
    start = last_start(lambda x: (2 * x - x.exp()).sum(1), size)
    assert start.converged and start.gaussian.is_dense == (size <= DENSE_LIMIT)
    assert start.gaussian.loc.mean() == pytest.approx(np.log(2) - 0.25, abs=0.03)
    assert start.gaussian.scale.mean() == pytest.approx(0.5**0.5, rel=0.05)


def test_a_funnel_is_not_started_in_its_neck():
    # The mode has v = −45. The best Gaussian has mean 0 and a precision of 1/9 + 10/2.
    def funnel(x):
        return -(x[:, 0] ** 2 / 9 + 10 * x[:, 0] + x[:, 1:].square().sum(1) / x[:, 0].exp()) / 2

    starts = [*improving_starts(Target(funnel), torch.rand(4, 11), torch.ones(11))]
    assert abs(starts[0].gaussian.loc[0]) < 3 and abs(starts[-1].gaussian.loc[0]) < 0.5
    assert starts[-1].gaussian.scale[0] == pytest.approx((1 / 9 + 5) ** -0.5, rel=0.2)


def test_a_density_with_a_wall_gets_its_moments():
    start = last_start(lambda x: torch.where(x > -0.5, -(x**2) / 2, -torch.inf)[:, 0], 1)
    law, found = stats.truncnorm(-0.5, np.inf), start.gaussian
    assert start.has_walls
    assert [found.loc.item(), found.scale.item()] == pytest.approx(
        [law.mean(), law.std()], abs=0.06
    )


@pytest.mark.parametrize("tilt", [0.0, 1e5])
def test_a_ring_is_a_ridge_until_it_is_tilted(tilt):
    target = Target(lambda x: tilt * x[:, 0] - 5e5 * (x.norm(dim=1) - 3) ** 2)
    (mode,) = valid_modes(target, torch.tensor([[3.0, 0.0]]), torch.ones(2))
    assert is_ridge(target, mode) == (tilt < 1)


def test_roughness_is_the_noise_that_the_gradient_does_not_see():
    gaussian = Moments(torch.zeros(2), torch.ones(2))
    assert roughness(Target(lambda x: -100 * x.cosh().sum(1)), gaussian) < 1e-3
    noisy = Target(lambda x: 3 * torch.randn(len(x)) - x.cosh().sum(1))
    assert 1 < roughness(noisy, gaussian) < 6


def test_the_plausible_range_ignores_tails_and_is_never_zero():
    guesses = torch.stack([5 * torch.randn(2000), torch.zeros(2000)], 1)
    guesses[:10, 0] = 1e9
    assert plausible_range(guesses).tolist() == pytest.approx([5, 1], rel=0.2)
