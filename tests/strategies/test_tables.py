import pytest
import torch
from posteriors import small

from pyro_vgc.inference.verdict import judge
from pyro_vgc.strategies import tables
from pyro_vgc.strategies.attempt import Attempt
from pyro_vgc.strategies.copula import copula
from pyro_vgc.strategies.tables import bimodal, independent

pytestmark = pytest.mark.usefixtures("float64")


@pytest.fixture
def corners(task_of):
    """1,024 modes."""
    return task_of(small.mixture([0.7, 0.3], [-1.5, 1.5], [0.2, 0.3], size=10))


@pytest.mark.parametrize("strategy", [independent, bimodal])
def test_every_margin_keeps_both_its_modes(strategy, corners, to_the_end):
    searched = next(each for each in copula(corners, []) if isinstance(each, Attempt))
    attempt, _ = to_the_end(strategy(corners, [searched]))
    assert not judge(attempt).problems and attempt.shares == ()
    assert (attempt.draws.points > 0).double().mean(0) == pytest.approx([0.3] * 10, abs=0.025)
    assert attempt.log_evidence[0] == pytest.approx(0, abs=0.02)


def test_dependent_coordinates_are_left_to_others(task_of):
    assert not list(independent(task_of(small.banana), []))


def test_mass_beyond_a_table_is_found_by_scattered_probes(task_of, to_the_end, monkeypatch):
    """The table is of the near mode alone."""
    task = task_of(small.mixture([0.9, 0.1], [0.0, 20.0], [1.0, 1.0]), "importance")
    near = task_of(small.mixture([1.0], [0.0], [1.0]))
    table = tables._tabulated(near, torch.zeros(1), torch.ones(1))
    monkeypatch.setattr(tables, "retabulate", lambda *_: (table, torch.randn(400, 1)))
    attempt, _ = to_the_end(tables._by_table(task, table, torch.zeros(1, 1)))
    assert judge(attempt).problems
