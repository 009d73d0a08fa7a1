import re

import torch

from pyro_vgc.numerics.modes import find_modes
from pyro_vgc.numerics.target import Target
from pyro_vgc.sampling import checks
from pyro_vgc.sampling.importance import Proposal, draw_pool


def weighed(target, fit):
    proposal = Proposal(fit)
    return proposal, draw_pool(target, proposal, 4000)


def test_an_exact_fit_passes_every_check(gaussian, shifted):
    proposal, pool = weighed(gaussian, shifted([1.0, -2.0], [1.0, 3.0]))
    assert checks.distant_mass(gaussian, proposal, pool) is None
    assert checks.untamed_weights(proposal, pool, None) is None
    assert checks.variational_gap(pool, {"x": pool.points}) is None
    assert checks.failing_model(pool) is None


def test_a_narrow_fit_is_blamed_on_its_coordinate(gaussian, shifted):
    problem = checks.untamed_weights(*weighed(gaussian, shifted([1.0, -2.0], [1.0, 0.1])), None)
    assert "importance sampling" in problem.what and problem.where.argmax() == 1


def test_the_gap_is_the_shift_in_standard_deviations(gaussian, shifted):
    _, pool = weighed(gaussian, shifted([1.0, -1.1], [1.0, 3.0]))
    problem = checks.variational_gap(pool, {"a": pool.points[:, 0], "b": pool.points[:, 1]})
    assert "about 0.30" in problem.what and problem.where == ["b"]


def test_a_second_mode_is_weighed(gaussian, shifted):
    both = Target(lambda x: torch.logaddexp(gaussian.log_density(x), gaussian.log_density(x - 25)))
    proposal, pool = weighed(both, shifted([1.0, -2.0], [1.0, 3.0]))
    modes = find_modes(both, torch.tensor([[0.0, 0.0], [20.0, 20.0]]), torch.ones(2))
    share = re.search(r"at least (.*)%", checks.separate_modes(both, proposal, pool, modes).what)
    assert 45 < float(share[1]) <= 50
