"""The loop and its choice of an attempt, with strategies that are made to misbehave."""

import itertools
import warnings
from dataclasses import replace

import pyro
import pyro.distributions as dist
import pytest
import torch
from posteriors import small
from scipy import stats

import pyro_vgc
from pyro_vgc import UnreliableFitWarning
from pyro_vgc.density.budget import Spent
from pyro_vgc.inference import loop
from pyro_vgc.inference.solving import Run
from pyro_vgc.modes import finding, starts
from pyro_vgc.sampling.checks import Problem
from pyro_vgc.strategies import copula as copula_module
from pyro_vgc.strategies import plan
from pyro_vgc.strategies.attempt import Attempt, PutOff
from pyro_vgc.strategies.conditional import conditional
from pyro_vgc.strategies.copula import copula

pytestmark = pytest.mark.usefixtures("float64")


def fit(model, **options):
    return pyro_vgc.fit(model, progress=False, **options)


def story(result):
    return [(a.strategy, a.correction, a.chosen) for a in result.diagnostics.attempts]


@pytest.fixture
def swap(monkeypatch):
    def put(name, strategy):
        monkeypatch.setitem(loop.STRATEGIES, name, (strategy, loop.STRATEGIES[name][1]))

    return put


def endless(task, earlier):
    while True:
        task.reading.target(task.reading.view.point.expand(4096, -1))
        yield from ()


def test_the_first_reliable_attempt_ends_it():
    result = fit(small.skewed)
    assert story(result) == [("one copula", "importance", True)]
    assert result.diagnostics.attempts[0].outcome == "reliable"
    assert "Attempt" not in result.summary()


def test_the_summary_tells_why_an_attempt_was_left(tmp_path):
    result = fit(small.funnel)
    assert story(result) == [
        ("one copula", None, False),
        ("a conditional copula", "importance", True),
    ]
    first, second = result.diagnostics.attempts
    assert "funnel" in first.outcome and first.work + second.work == pytest.approx(1)
    assert f"Attempt 1: {first}" in result.summary() and "Attempt 2, chosen" in result.summary()
    result.save(tmp_path / "fit.pt")
    assert pyro_vgc.load(tmp_path / "fit.pt", small.funnel).diagnostics.attempts == (first, second)


def test_a_strategy_that_never_ends_gives_way_when_its_share_is_spent(swap, monkeypatch):
    monkeypatch.setattr(loop, "PLANNING", replace(loop.PLANNING, budget=10.0))
    swap("conditional", endless)
    result = fit(small.banana)
    assert story(result) == [("a conditional copula", None, False), ("one copula", "mcmc", True)]
    assert "share was spent" in result.diagnostics.attempts[0].outcome
    assert result.diagnostics.reliable


@pytest.mark.parametrize(("own", "other", "first"), [(1, 2, "conditional"), (2, 1, "nuts")])
def test_of_two_that_are_put_off_the_cheaper_goes_on_first(swap, monkeypatch, own, other, first):
    resumed = []

    def waiting(name, work):
        def run(task, earlier):
            yield PutOff("it is costly", work)
            resumed.append(name)

        swap(name, run)

    waiting("conditional", own)
    waiting("nuts", other)
    trials = [plan.Step(name, is_trial=True) for name in ("conditional", "nuts")]
    steps = [*trials, *map(plan.Step, ("conditional", "nuts", "copula"))]
    monkeypatch.setattr(loop, "plan", lambda *_: steps)
    assert fit(small.skewed).diagnostics.reliable
    assert resumed[0] == first and len(resumed) == 2


def test_a_cheaper_one_that_the_plan_has_dropped_does_not_hold_nuts_back(swap, monkeypatch):
    swap("conditional", lambda task, earlier: iter([PutOff("it is costly", 1.0)]))
    steps = [plan.Step("conditional", is_trial=True), plan.Step("nuts")]
    monkeypatch.setattr(loop, "plan", lambda *_: steps)
    assert story(result := fit(small.skewed))[-1] == ("NUTS", "mcmc", True)
    assert result.diagnostics.reliable


def test_with_no_attempt_at_all_the_draws_are_of_no_use(swap, monkeypatch):
    monkeypatch.setattr(loop, "PLANNING", replace(loop.PLANNING, budget=0.1))
    for name in loop.STRATEGIES:
        swap(name, endless)
    with pytest.warns(UnreliableFitWarning, match="budget of work.*of no use"):
        assert fit(small.skewed).get_samples()["x"].isfinite().all()


def test_an_attempt_that_has_diverged_is_never_returned(swap):
    def diverged(task, earlier):
        attempt = next(copula(task, earlier))
        for parameter in attempt.family.parameters():
            parameter.fill_(float("nan"))
        yield attempt
        raise KeyboardInterrupt

    swap("copula", diverged)
    with pytest.warns(UnreliableFitWarning, match="interrupted.*of no use"):
        assert fit(small.skewed).get_samples()["x"].isfinite().all()


def interrupted(strategy, when):
    def run(task, earlier):
        for each in strategy(task, earlier):
            yield each
            if isinstance(each, Attempt) and when(each):
                raise KeyboardInterrupt

    return run


def test_a_fit_that_is_stopped_near_the_posterior_keeps_its_draws(swap):
    swap("copula", interrupted(copula, lambda attempt: attempt.elbo))
    with pytest.warns(UnreliableFitWarning, match="interrupted") as caught:
        draws = fit(small.skewed).get_samples()["x"]
    assert "no use" not in str(caught[0].message)
    assert stats.kstest(draws, stats.gamma(3).cdf).statistic < 0.04


def test_an_interrupted_fit_returns_its_best_attempt_and_not_its_last(swap, monkeypatch):
    def doubted(task, earlier):
        *_, last = conditional(task, earlier)
        yield replace(last, problem=Problem("it is doubted", [], "Ask"))

    monkeypatch.setattr(loop, "plan", lambda *_: [plan.Step("conditional"), plan.Step("copula")])
    swap("conditional", doubted)
    swap("copula", interrupted(copula, lambda attempt: True))
    with pytest.warns(UnreliableFitWarning, match="interrupted.*it is doubted"):
        result = fit(small.funnel)
    assert story(result) == [
        ("a conditional copula", "importance", True),
        ("one copula", None, False),
    ]
    scale = result.get_samples()["scale"]
    assert stats.kstest(scale, stats.lognorm(1.5).cdf).statistic < 0.03


TWO_MODES = small.mixture([0.7, 0.3], [-1.5, 1.5], [0.2, 0.3])


def test_a_fit_stopped_at_its_second_mode_keeps_the_first_and_says_so(monkeypatch):
    def only_once(task, mode, at_mode=copula_module._at_mode):
        for attempt in at_mode(task, mode):
            yield attempt
            if mode.gaussian.loc > 0:
                raise KeyboardInterrupt

    monkeypatch.setattr(copula_module, "_at_mode", only_once)
    with pytest.warns(UnreliableFitWarning, match="interrupted.*misses at least one"):
        result = fit(TWO_MODES)
    assert result.get_samples()["x"].mean().item() == pytest.approx(-1.5, abs=0.02)
    assert result.diagnostics.log_evidence is None


@pytest.mark.parametrize("takes_hints", [True, False])
def test_modes_outlive_the_attempt_that_found_them(takes_hints, swap, monkeypatch):
    """The first attempt is spent once it has found them, and the second starts in one alone."""

    calls = itertools.count()

    def forgetful(task, earlier):
        if not next(calls):
            yield next(copula(task, earlier))
            raise Spent
        monkeypatch.setattr(
            starts, "search_points", lambda *_: (torch.tensor([[-1.5]]), torch.ones(1))
        )
        monkeypatch.setattr(finding, "_explored", only_from_given)
        monkeypatch.setattr(copula_module, "_modes_from", lambda *_: None)
        yield from copula(task if takes_hints else task._replace(hints=None), earlier)

    def only_from_given(
        reading, target, modes, columns, new_starts, climb, run=finding._explored, **options
    ):
        return run(
            reading,
            target,
            modes,
            lambda point, scale: [],
            new_starts,
            lambda points: [],
            **options,
        )

    swap("copula", forgetful)
    for name in ("bimodal", "nuts"):
        swap(name, lambda *_: iter(()))
    with warnings.catch_warnings(action="ignore", category=UnreliableFitWarning):
        found = fit(TWO_MODES).diagnostics
    assert found.reliable == takes_hints and ("misses at least one" in found.verdict) != takes_hints


def test_ctrl_c_while_the_model_is_read_in_float64_loses_nothing(monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(1e6 + x, 0.1), obs=torch.tensor(1e6))

    def read(self, program, *args, real=Run.read, **options):
        if program.in_float64:
            raise KeyboardInterrupt
        return real(self, program, *args, **options)

    torch.set_default_dtype(torch.float32)
    monkeypatch.setattr(Run, "read", read)
    with pytest.warns(UnreliableFitWarning, match="interrupted"):
        assert fit(model).get_samples()["x"].abs().max() < 1


def test_nuts_finishes_what_every_shortcut_has_left(swap, monkeypatch):
    shares = {"trial_share": 1e-4, "conditional_share": 1e-4, "copula_share": 1e-4}
    monkeypatch.setattr(plan, "PLANNING", replace(plan.PLANNING, **shares))
    swap("copula", endless)
    swap("conditional", endless)
    result = fit(small.skewed, correction="mcmc")
    assert story(result)[-1] == ("NUTS", "mcmc", True) and result.diagnostics.reliable
    assert stats.kstest(result.get_samples()["x"], stats.gamma(3).cdf).statistic < 0.04
    assert result.guide.median()["x"].item() == pytest.approx(stats.gamma(3).median(), abs=0.3)
