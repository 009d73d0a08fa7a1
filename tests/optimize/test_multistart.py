"""Short climbs from several points."""

import pytest
import torch

from pyro_vgc.density.target import Target
from pyro_vgc.family.gaussians import Moments
from pyro_vgc.optimize.multistart import best_climb, multistart_work


def two_peaks(points):
    """A low one at the origin, and a high one at (1.5, 1.5)."""
    low, high = (-2 * (points - peak).square().sum(1) for peak in (0.0, 1.5))
    return torch.logaddexp(low, high + 6)


START = Moments(torch.zeros(2), torch.full((2,), 0.05))


@pytest.mark.parametrize("seed", range(3))
def test_it_leaves_the_basin_of_its_start_for_a_higher(seed):
    torch.manual_seed(seed)
    found = best_climb(Target(two_peaks), START, torch.ones(2))
    assert found.loc.tolist() == pytest.approx([1.5, 1.5], abs=0.3)
    assert found.root is START.root


def test_climbs_where_the_density_fails_are_dropped():
    def walled(points):
        return torch.where(points[:, 0] < 0.4, -2 * (points + 0.5).square().sum(1), torch.nan)

    found = best_climb(Target(walled), START, torch.ones(2))
    assert found.loc.tolist() == pytest.approx([-0.5, -0.5], abs=0.3)


def test_its_work_on_a_tape_is_known_beforehand():
    target = Target(two_peaks, elements=10**4)
    target.record(START.loc)
    before = target.budget.spent
    best_climb(target, START, torch.ones(2))
    assert target.budget.spent - before == pytest.approx(multistart_work(target))
