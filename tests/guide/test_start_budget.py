"""The first call: what it costs, and that it does not leave the guide behind `AutoNormal`."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import (
    AutoNormal,
    init_to_feasible,
    init_to_median,
    init_to_sample,
    init_to_value,
)
from pyro.infer.reparam import StableReparam
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.density.budget import Budget
from pyro_vgc.density.target import Target
from pyro_vgc.guide import start


def far_and_narrow():
    """Its posterior is Normal(50, 0.01), to within a thousandth of its sd."""
    x = pyro.sample("x", dist.Normal(0.0, 100.0))
    pyro.sample("y", dist.Normal(x, 0.01), obs=torch.tensor(50.0))


def vector(name, prior, *shape):
    return pyro.sample(name, prior.expand(shape).to_event(len(shape)))


def network():
    x = torch.randn(300, 4)

    def model():
        units = (x @ vector("first", dist.Normal(0.0, 0.5), 4, 30)).tanh()
        units = (units @ vector("second", dist.Normal(0.0, 0.2), 30, 30)).tanh()
        mean = units @ vector("third", dist.Normal(0.0, 0.2), 30)
        pyro.sample("y", dist.Normal(mean, 0.3).to_event(1), obs=x[:, 0] * x[:, 1])

    return model


def sparse_factors():
    counts = torch.poisson(torch.full((40, 50), 3.0))

    def model():
        left = vector("left", dist.Gamma(0.1, 0.1), 40, 4)
        rates = left @ vector("right", dist.Gamma(0.1, 0.3), 4, 50)
        pyro.sample("counts", dist.Poisson(rates).to_event(2), obs=counts)

    return model


def stable():
    y = dist.Stable(1.6, 0.0).sample((200,))

    @poutine.reparam(config={"y": StableReparam()})
    def model():
        stability = pyro.sample("stability", dist.Uniform(1.0, 2.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Stable(stability, 0.1), obs=y)

    return model


def elbo(model, guide):
    return -Trace_ELBO(num_particles=30).loss(model, guide)


@pytest.fixture
def budgets(monkeypatch):
    made = []
    monkeypatch.setattr(start, "Budget", lambda *args: made.append(Budget(*args)) or made[-1])
    return made


@pytest.mark.parametrize("build", [network, sparse_factors, stable])
def test_a_search_that_does_not_pay_gives_way_and_training_leads_auto_normal(build, started, train):
    model, runs = build(), []
    guide = started(lambda: runs.append(None) or model())
    assert len(runs) < 300
    for own in (guide, peer := AutoNormal(model)):
        train(model, own, steps=500)
    assert elbo(model, guide) > elbo(model, peer)


def test_the_plain_start_runs_the_model_a_few_times_and_stays_near_the_prior(started, budgets):
    guide = started(far_and_narrow, start="plain")
    assert not budgets and abs(float(guide.median()["x"]) - 50) > 1


def test_a_spent_budget_leaves_the_plain_start_and_thorough_lifts_it(started, monkeypatch):
    monkeypatch.setattr(start, "_LEAST_WORK", 1.0)
    monkeypatch.setattr(start, "_STEPS", 1)
    assert abs(float(started(far_and_narrow).median()["x"]) - 50) > 1
    low, high = started(far_and_narrow, start="thorough").quantiles([0.1587, 0.8413])["x"].tolist()
    assert [low, high] == pytest.approx([49.99, 50.01], abs=1e-3)


def test_a_seed_gives_one_start_for_the_same_work(started, budgets):
    model, medians = sparse_factors(), []
    for _ in range(2):
        pyro.set_rng_seed(1)
        medians.append(started(model).median())
    assert budgets[0].spent == budgets[1].spent > 0
    torch.testing.assert_close(*medians, rtol=0, atol=0)


def test_only_a_start_that_takes_more_than_a_moment_shows_progress(started, monkeypatch, capsys):
    monkeypatch.setattr(start, "_MOMENT", 1e6)
    started(far_and_narrow)
    assert not capsys.readouterr().err
    monkeypatch.setattr(start, "_MOMENT", 1e-9)
    started(far_and_narrow)
    assert "Finding the guide's start (still running" in capsys.readouterr().err


@pytest.mark.parametrize("rule", [init_to_feasible, init_to_median, init_to_sample])
@pytest.mark.parametrize("init_scale", [None, 1e-4, 1.0])
def test_what_was_given_to_auto_normal_does_no_harm(rule, init_scale, train):
    guide = AutoGaussianCopulaBP(far_and_narrow, init_loc_fn=rule, init_scale=init_scale)
    train(far_and_narrow, guide, steps=20, lr=0.002)
    low, high = guide.quantiles([0.1587, 0.8413])["x"].tolist()
    assert [low, high] == pytest.approx([49.99, 50.01], abs=2e-3)


@pytest.mark.parametrize(
    "options", [{"start": "fast"}, {"start": "plain", "copula": "conditional"}]
)
def test_a_start_that_cannot_be_had_is_refused(options):
    with pytest.raises(ValueError, match="start"):
        AutoGaussianCopulaBP(far_and_narrow, **options)


def test_checking_a_gradient_takes_as_few_points_at_any_size():
    counts = []

    def hides_one(points):
        counts.append(len(points))
        return -points[:, 1:].square().sum(1) - 50 * points[:, 0].detach().square()

    example = torch.ones(5000, dtype=torch.float64)
    assert Target(lambda points: -points.square().sum(1)).gradient_is_right(example)
    assert not Target(hides_one).gradient_is_right(example)
    assert sum(counts) < 50


def test_differences_are_right_and_hold_no_square_of_the_size():
    sizes = []

    def hidden(points):
        sizes.append(points.untyped_storage().size() // 8)
        return -0.5 * points.detach().square().sum(1)

    point = torch.randn(1, 3000, dtype=torch.float64)
    torch.testing.assert_close(Target(hidden)._differences(point), -point, atol=1e-5, rtol=0)
    assert max(sizes) < 3000**2 / 4


@pytest.mark.parametrize(("margins", "per_latent"), [("auto", range(4, 15)), ("bernstein", [24])])
def test_many_latents_get_light_margins_unless_told_and_are_still_skewed(
    margins, per_latent, train
):
    def model():
        vector("x", dist.Gamma(0.5, 1.0), 400)

    train(model, guide := AutoGaussianCopulaBP(model, margins=margins, start="plain"), steps=1200)
    assert sum(map(torch.numel, guide.parameters())) // 400 in per_latent
    found = guide.quantiles([0.25, 0.5, 0.9])["x"].mean(1).log()
    # A log-normal at its best has 0.071, 0.18 and 1.13.
    exact = torch.tensor(stats.gamma(0.5).ppf([0.25, 0.5, 0.9])).log()
    assert (found - exact).abs().max() < 0.12


@pytest.mark.parametrize("seed", range(4))
def test_an_absurd_draw_from_a_vague_prior_is_not_started_from(seed, started):
    def model():
        noise = vector("noise", dist.LogNormal(-8.0, 4.0), 5)
        pyro.sample("y", dist.Normal(0.0, noise).to_event(1), obs=torch.ones(5))

    pyro.set_rng_seed(seed)
    assert started(model, start="plain", init_loc_fn=init_to_sample).median()["noise"].min() > 0.01


def test_nested_effects_far_from_their_place_start_narrow(started):
    def model():
        rates = vector("rates", dist.LogNormal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0), 50)
        pyro.sample("y", dist.Poisson(rates.sum()), obs=torch.tensor(1e5))

    low, high = started(model, start="plain").quantiles([0.1587, 0.8413])["rates"].log()
    assert (high - low).max() < 0.21


def test_an_initial_value_may_be_a_draw_of_one_particle(started):
    guide = started(far_and_narrow, init_loc_fn=init_to_value(values={"x": torch.tensor([3.0])}))
    assert guide.median()["x"].tolist() == pytest.approx(3.0, abs=0.01)


def test_where_newtons_method_costs_too_much_short_climbs_choose_the_basin(started, monkeypatch):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 3.0))
        pyro.factor("peaks", torch.logaddexp(-8 * x**2, 6 - 8 * (x + 1.5) ** 2))

    monkeypatch.setattr(start, "_search_work", lambda *_: torch.inf)
    assert float(started(model).median()["x"]) == pytest.approx(-1.5, abs=0.3)


def test_the_origin_is_left_for_a_distant_prior_but_not_for_a_sparse_one(started):
    def model(level):
        vector("level", dist.Normal(level, 1.0), 10)
        pyro.sample("moves", dist.Dirichlet(0.9 * torch.eye(6) + 0.1).to_event(1))
        pyro.sample("y", dist.Normal(0.0, 1.0).expand([2000]).to_event(1), obs=torch.zeros(2000))

    assert (started(model, 0.0, start="plain").median(0.0)["moves"] - 1 / 6).abs().max() < 0.01
    assert (started(model, 100.0, start="plain").median(100.0)["level"] - 100).abs().max() < 2


def test_a_long_sequential_plate_is_not_run_on_all_its_rows(started):
    y, seen = torch.randn(1000), []

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        seen.append(0)
        for row in pyro.plate("rows", len(y), 5):
            pyro.sample(f"y_{row}", dist.Normal(mean, 1.0), obs=y[row])
            seen[-1] += 1

    started(model)
    assert max(seen) == 5


def test_after_short_climbs_a_general_rule_leaves_training_as_fast(train, monkeypatch):
    monkeypatch.setattr(start, "_search_work", lambda *_: torch.inf)
    medians = []
    for rule in (None, init_to_feasible):
        train(far_and_narrow, guide := AutoGaussianCopulaBP(far_and_narrow, init_loc_fn=rule))
        medians.append(float(guide.median()["x"]))
    # The climbs end near 15, and the trust region lets 300 steps go about half of the way left.
    assert medians[0] > 30 and medians[1] == pytest.approx(medians[0], abs=2)
