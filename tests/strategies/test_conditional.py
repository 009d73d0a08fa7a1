import pytest
from posteriors import small
from scipy import stats

from pyro_vgc.inference.verdict import judge
from pyro_vgc.strategies.conditional import conditional
from pyro_vgc.strategies.copula import copula

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("correction", ["importance", "mcmc"])
def test_a_funnel_is_whitened(correction, task_of, to_the_end):
    attempt, _ = to_the_end(conditional(task_of(small.funnel, correction), []))
    assert attempt.correction == correction and not judge(attempt).problems
    assert list(attempt.layout.hyperparameters) == ["scale"]
    assert stats.kstest(attempt.draws.points[:, 0], stats.norm(0, 1.5).cdf).statistic < 0.03
    assert attempt.log_evidence[0] == pytest.approx(0, abs=0.02)


def test_it_adds_nothing_to_one_copula_without_hyperparameters(task_of, to_the_end):
    task = task_of(small.skewed)
    assert not list(conditional(task, [to_the_end(copula(task, []))[0]]))
