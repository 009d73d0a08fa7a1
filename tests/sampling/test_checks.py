from pyro_vgc.sampling import checks
from pyro_vgc.sampling.importance import draw_pool
from pyro_vgc.sampling.proposal import Proposal


def weighed(target, fit):
    proposal = Proposal(fit)
    return proposal, draw_pool(target, proposal, 4000)


def test_an_exact_fit_passes_every_check(gaussian, shifted):
    proposal, pool = weighed(gaussian, shifted([1.0, -2.0], [1.0, 3.0]))
    assert checks.psis_failure(proposal, pool) is None
    assert checks.variational_gap(pool, {"x": pool.points}) is None
    assert checks.failing_model(pool) is None


def test_a_narrow_fit_is_blamed_on_its_coordinate(gaussian, shifted):
    problem = checks.psis_failure(*weighed(gaussian, shifted([1.0, -2.0], [1.0, 0.1])))
    assert "importance sampling" in problem.what and problem.where.argmax() == 1


def test_the_gap_is_the_shift_in_standard_deviations(gaussian, shifted):
    _, pool = weighed(gaussian, shifted([1.0, -1.1], [1.0, 3.0]))
    problem = checks.variational_gap(pool, {"a": pool.points[:, 0], "b": pool.points[:, 1]})
    assert "about 0.30" in problem.what and problem.where == ["b"]
