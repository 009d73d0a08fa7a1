import pytest
from posteriors import small
from scipy import stats

from pyro_vgc.inference.verdict import judge
from pyro_vgc.modes import finding
from pyro_vgc.strategies import copula as module
from pyro_vgc.strategies.copula import copula

pytestmark = pytest.mark.usefixtures("float64")


def test_a_skewed_margin_needs_only_weights(task_of, to_the_end):
    attempt, put_off = to_the_end(copula(task_of(small.skewed), []))
    assert attempt.correction == "importance" and not put_off and not judge(attempt).problems
    assert attempt.log_evidence[0] == pytest.approx(0, abs=0.01)


def test_chains_are_put_off_and_then_follow_a_curve(task_of, to_the_end):
    attempt, put_off = to_the_end(copula(task_of(small.banana), []))
    assert attempt.correction == "mcmc" and put_off and not judge(attempt).problems
    assert stats.kstest(attempt.draws.points[:, 0], "norm").statistic < 0.03


def test_a_funnel_is_put_off_before_any_fit(task_of):
    assert "funnel" in next(copula(task_of(small.funnel), [])).why


def test_each_mode_gets_a_component(task_of, to_the_end):
    model = small.mixture([0.7, 0.3], [-1.5, 1.5], [0.2, 0.3])
    attempt, _ = to_the_end(copula(task_of(model), []))
    assert [share for share, _ in attempt.shares] == pytest.approx([0.7, 0.3], abs=0.005)
    assert len(attempt.components) == 2 and attempt.log_evidence[0] == pytest.approx(0, abs=0.01)


@pytest.mark.parametrize("looks_again", [True, False])
def test_a_narrow_mode_is_found_from_the_heavy_draws(looks_again, task_of, to_the_end, monkeypatch):
    """No start, line or ray is let find it."""
    monkeypatch.setattr(finding, "rises_on_rays", lambda target, point, region: point[None][:0])
    if not looks_again:
        monkeypatch.setattr(module, "_modes_from", lambda *_: None)
    task = task_of(small.mixture([0.8, 0.2], [0.0, 12.0], [1.0, 0.1]))
    shares = [share for share, _ in to_the_end(copula(task, []))[0].shares]
    assert shares == pytest.approx([0.8, 0.2] if looks_again else [1.0], abs=0.01)
