import math
from contextlib import nullcontext
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from posteriors import small
from scipy import integrate, stats

from pyro_vgc.density.budget import Spent
from pyro_vgc.density.native.compiler import has_compiler
from pyro_vgc.inference.verdict import diagnose, judge
from pyro_vgc.strategies import nuts as nuts_module
from pyro_vgc.strategies.attempt import Attempt
from pyro_vgc.strategies.conditional import conditional
from pyro_vgc.strategies.copula import copula
from pyro_vgc.strategies.from_chains import with_evidence
from pyro_vgc.strategies.nuts import nuts


def test_a_laplace_prior_needs_no_curvature(task_of, to_the_end, dtype):
    def model():
        steps = pyro.sample("steps", dist.Laplace(0.0, 0.1).expand([4]).to_event(1))
        pyro.sample("total", dist.Normal(steps.sum(), 0.01))

    attempt, _ = to_the_end(nuts(task_of(model), []))
    assert not judge(attempt).problems and attempt.draws.points.dtype == dtype
    assert stats.kstest(attempt.draws.points[:, 0], stats.laplace(0, 0.1).cdf).statistic < 0.04
    assert attempt.log_evidence[0] == pytest.approx(0, abs=0.1)


def test_chains_start_at_all_known_modes_and_are_seen_to_stay_apart(task_of, to_the_end, float64):
    task = task_of(small.mixture([0.7, 0.3], [-1.5, 1.5], [0.05, 0.05]))
    searched = next(each for each in copula(task, []) if isinstance(each, Attempt))
    attempt, _ = to_the_end(nuts(task, [searched]))
    first, second = judge(attempt).problems
    assert "separate modes" in first.what and "not mixed" in second.what


def test_chains_that_agree_are_told_of_a_mode_that_none_has_reached(task_of, to_the_end, float64):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 20.0))
        sides = (dist.Normal(centre, 1.0).log_prob(x) for centre in (0.0, 25.0))
        pyro.factor("either", torch.logaddexp(*sides))

    attempt, _ = to_the_end(nuts(task_of(model), []))
    assert "misses at least one" in judge(attempt).problems[0].what


def test_labels_are_aligned_to_judge_and_then_shuffled(task_of, to_the_end, float64):
    """The sign of a product's two factors. Their prior and the datum give the evidence."""

    def model():
        a, b = (pyro.sample(name, dist.Normal(0.0, 1.0)) for name in ("first", "second"))
        pyro.sample("y", dist.Normal(a * b, 0.3), obs=torch.tensor(4.0))

    task = task_of(model)
    attempt, _ = to_the_end(nuts(task, []))
    found = diagnose(task, attempt, judge(attempt), ())
    assert found.reliable and "labels mean nothing" in found.verdict
    assert [(mode.share, mode.relabels) for mode in found.modes] == [(0.5, None), (0.5, 0)]
    assert (attempt.draws.points[:, 0] > 0).double().mean() == pytest.approx(0.5, abs=0.01)
    evidence = stats.norm.expect(lambda a: stats.norm.pdf(4.0, 0, math.hypot(a, 0.3)))
    assert found.log_evidence == pytest.approx(math.log(evidence), abs=0.06)


def test_an_evidence_in_many_dimensions_is_not_lowered_by_overfit(task_of, to_the_end, float64):
    def model():
        pyro.sample("x", dist.Normal(torch.arange(80.0), 1.0).to_event(1))

    attempt, _ = to_the_end(nuts(task_of(model), []))
    evidence, error = attempt.log_evidence
    assert abs(evidence) < 4 * error < 0.4
    assert attempt.draws.chains == (8 if has_compiler() else 40)


def test_a_conditional_copula_gives_the_evidence_where_no_single_one_can(
    task_of, to_the_end, float64, monkeypatch
):
    y = torch.randn(200, generator=torch.Generator().manual_seed(0)) * 2

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, scale)), 1.0), obs=y)

    def log_joint(scale):
        return stats.norm.logpdf(y, 0, math.hypot(scale, 1)).sum() + stats.lognorm.logpdf(scale, 1)

    def with_none(*arguments):
        return replace(with_evidence(*arguments), bridged_evidence=(math.nan, math.nan))

    monkeypatch.setattr(nuts_module, "with_evidence", with_none)
    task = task_of(model)
    earlier, _ = to_the_end(conditional(task, []))
    evidence, error = to_the_end(nuts(task, [earlier]))[0].log_evidence
    area, _ = integrate.quad(lambda scale: math.exp(log_joint(scale) - log_joint(1.7)), 0.5, 4)
    assert error < 0.05
    assert evidence == pytest.approx(log_joint(1.7) + math.log(area), abs=0.1)


@pytest.mark.parametrize("least_ess", [0, 1000])
def test_a_spent_budget_loses_chains_only_if_they_are_too_short(task_of, monkeypatch, least_ess):
    def model():
        pyro.sample("x", dist.Laplace(torch.zeros(5), 1.0).to_event(1))

    monkeypatch.setattr(nuts_module, "SAMPLING", replace(nuts_module.SAMPLING, nuts_surplus=3.0))
    task, last = task_of(model), None
    task = task._replace(num_samples=4000 if least_ess else 800)
    with nullcontext() if least_ess else pytest.raises(Spent):
        for last in nuts(task, []):
            if isinstance(last, Attempt) and last.chains.ess.min() > least_ess:
                task.monitor.budget.limit = task.monitor.budget.spent
        task.monitor.budget.limit = math.inf  # as in the loop, the verdict is free
        assert not judge(last).problems and last.chains.ess.min() < 12_000
