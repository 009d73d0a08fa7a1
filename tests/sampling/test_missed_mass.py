import re

import pytest
import torch

from pyro_vgc.density.target import Target
from pyro_vgc.optimize.newton import newton_modes
from pyro_vgc.sampling import missed_mass
from pyro_vgc.sampling.adaptive import Weights
from pyro_vgc.sampling.importance import draw_pool
from pyro_vgc.sampling.proposal import Proposal

SECOND = torch.tensor([26.0, 23.0])


@pytest.fixture
def weights_of(shifted):
    proposal = Proposal(shifted([1.0, -2.0], [1.0, 3.0]))
    return lambda target: Weights(target, proposal, draw_pool(target, proposal, 4000), None)


@pytest.fixture
def both(gaussian):
    return Target(lambda x: torch.logaddexp(gaussian.log_density(x), gaussian.log_density(x - 25)))


def test_an_exact_fit_misses_nothing(gaussian, weights_of):
    weights = weights_of(gaussian)
    assert not len(missed_mass.distant_points(weights))
    assert missed_mass.at_points(weights, SECOND[None].double()) is None


def test_a_second_mode_is_weighed(both, weights_of):
    modes = newton_modes(both, torch.tensor([[0.0, 0.0], [20.0, 20.0]]), torch.ones(2))
    share = re.search(r"at least (.*)%", missed_mass.about_modes(weights_of(both), modes).what)
    assert 45 < float(share[1]) <= 50


def test_scattered_probes_land_in_a_second_mode(both, weights_of):
    found = missed_mass.distant_points(weights := weights_of(both))
    assert len(found) and (found - SECOND).norm(dim=1).max() < 12
    assert missed_mass.at_points(weights, found).where.argmax() == 0
