import numpy as np
import pytest
import torch
from posteriors.fields import marginal_of, squares
from torch.distributions import Normal

from pyro_vgc.density.slices import Region
from pyro_vgc.density.target import Target
from pyro_vgc.modes.candidates import (
    along_profiles,
    along_rays,
    climb_hyperparameters,
    mode_of,
    peaks_on_lines,
    rises_on_rays,
)

pytestmark = pytest.mark.usefixtures("float64")


def region(size, scale):
    return Region(torch.zeros(size), torch.full((size,), scale), scale * torch.randn(15, size))


def bumps(centres, log_weights):
    """Unit Gaussians."""
    centres, log_weights = torch.tensor(centres), torch.tensor(log_weights)
    return Target(lambda x: (log_weights - (x[:, None] - centres).square().sum(2) / 2).logsumexp(1))


@pytest.mark.parametrize(("depth", "expected"), [(5, [[7, 0]]), (20, [[7, 0], [0, -9]])])
def test_lines_give_the_other_peaks_down_to_a_depth(depth, expected):
    target = bumps([[0.0, 0], [7, 0], [0, -9]], [0.0, -1, -10])
    found = peaks_on_lines(target, torch.zeros(2), region(2, 3.0), torch.arange(2), depth)
    torch.testing.assert_close(found, torch.tensor(expected).double(), rtol=0, atol=0.7)


def test_a_line_that_oscillates_gives_the_true_frequency():
    times = 40 * torch.rand(50)
    target = Target(lambda x: -squares((x * times).sin() - (3.7 * times).sin()))
    found = peaks_on_lines(target, torch.ones(1), region(1, 3.0), torch.arange(1), 5)
    assert found[0].item() == pytest.approx(3.7, abs=0.02)


def test_rays_rise_only_towards_another_mode():
    start, other = torch.zeros(3), [5.0, -4, 6]
    found = rises_on_rays(bumps([[0.0] * 3, other], [0.0, -3]), start, region(3, 5.0))
    assert len(found) and ((found - torch.tensor(other)).norm(dim=1) < found.norm(dim=1)).all()
    assert not len(rises_on_rays(bumps([[0.0] * 3], [0.0]), start, region(3, 5.0)))


def two_peaks(points):
    """θ is 0.7 N(0, 0.2) + 0.3 N(5, 0.4), and each of the field is N(θ, 0.3)."""
    parts = Normal(torch.tensor([0.0, 5.0]), torch.tensor([0.2, 0.4])).log_prob(points[:, :1])
    field = Normal(points[:, :1], 0.3).log_prob(points[:, 1:]).sum(1)
    return (parts + torch.tensor([0.7, 0.3]).log()).logsumexp(1) + field


def test_a_second_peak_of_the_hyperparameters_is_found_and_weighed():
    marginal, prior = marginal_of(two_peaks, 1, 4), region(5, 2.0)
    starts = along_rays(marginal, marginal.peak.node, prior)
    on_the_slope = torch.full((1, 5), 0.5)
    (other,) = climb_hyperparameters(marginal, torch.cat([starts, on_the_slope]), prior.scale)
    np.testing.assert_allclose(other.gaussian.loc, 5, atol=0.25)
    np.testing.assert_allclose(other.gaussian.scale, [0.4, 0.5, 0.5, 0.5, 0.5], rtol=0.02)
    assert other.log_mass - mode_of(marginal).log_mass == pytest.approx(np.log(3 / 7), abs=0.15)


def test_effects_follow_a_heavy_tailed_mean_along_its_profile():
    def log_density(points):
        mean, effects = points[:, 1], points[:, 2:]
        own = squares(effects - mean[:, None]) + squares(effects)
        return -2 * (100 * mean**2).log1p() - (points[:, 0] ** 2 + own) / 2

    marginal = marginal_of(log_density, 1, 5)
    points = along_profiles(marginal, marginal.peak.node, torch.tensor([1]))
    assert points[:, 1].min() < -1 and points[:, 1].max() > 1
    torch.testing.assert_close(points[:, 2:], points[:, 1:2].expand(-1, 4) / 2, rtol=0.01, atol=0)
    assert not len(along_profiles(marginal, marginal.peak.node, torch.tensor([2])))
