import pytest
import torch

from pyro_vgc.density.target import Target
from pyro_vgc.family.gaussians import Moments
from pyro_vgc.modes.search import search
from pyro_vgc.modes.settings import SEARCH
from pyro_vgc.optimize.newton import Mode, newton_modes

pytestmark = pytest.mark.usefixtures("float64")


class Flips:
    """Either sign of two coordinates. A code is the signs."""

    identity = torch.tensor([1, 1])
    __call__ = then = staticmethod(torch.mul)

    def candidates(self, most):
        return torch.tensor([[-1, 1], [1, -1]])


def searched(log_density, start, new_starts=lambda point: point[None][:0]):
    target = Target(log_density)

    def climb(points):
        return newton_modes(target, points, torch.full((2,), 0.01))

    modes = climb(torch.tensor([start]))
    return search(target, modes, Flips(), lambda new, _: new_starts(new[0].gaussian.loc), climb)


def places(orbits):
    return [sorted(orbit.places.round().tolist()) for orbit in orbits]


def wells(x):
    return -(x**2 - 9).square().sum(1)


def test_exact_symmetries_make_one_orbit_of_their_whole_group():
    orbits, is_complete = searched(wells, [2.0, 2.0], lambda point: -point[None])
    assert is_complete and places(orbits) == [[[-3, -3], [-3, 3], [3, -3], [3, 3]]]


def test_a_near_symmetry_leads_to_a_mode_with_a_mass_of_its_own():
    orbits, is_complete = searched(lambda x: wells(x) - x[:, 0] / 6, [2.0, 2.0])
    assert is_complete and places(orbits) == [[[-3, -3], [-3, 3]], [[3, -3], [3, 3]]]
    assert orbits[0].mode.log_mass - orbits[1].mode.log_mass == pytest.approx(1, abs=0.05)


def steps(slope):
    """Peaks at the whole numbers of the first coordinate, each `slope` nats below the last."""
    centres = torch.arange(100.0, 140.0)
    return lambda x: (-50 * (x[:, :1] - centres) ** 2 - slope * centres).logsumexp(1) - x[:, 1] ** 2


def next_step(point):
    return point + torch.tensor([[1.0, 0.0]])


def test_it_goes_on_from_each_new_mode_until_they_no_longer_matter():
    orbits, is_complete = searched(steps(0.4 * SEARCH.matters), [100.0, 0.0], next_step)
    assert is_complete and places(orbits) == [[[100, 0]], [[101, 0]], [[102, 0]]]


def test_a_search_that_keeps_finding_modes_is_not_complete():
    assert not searched(steps(0.0), [100.0, 0.0], next_step)[1]


def test_ends_with_no_dip_between_them_are_one_mode():
    target = Target(lambda x: -((x - 50) ** 8).sum(1))
    ends = [
        Mode(Moments(torch.full((2,), x), torch.full((2,), 0.01)), 0.0, True) for x in (49.7, 50.3)
    ]
    orbits, _ = search(target, ends, Flips(), lambda *_: torch.zeros(0, 2), lambda _: [])
    assert len(orbits) == 1
