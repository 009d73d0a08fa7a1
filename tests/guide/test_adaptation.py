"""Training from a poor start, at any rate, and on a loader's batches."""

import copy

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import init_to_value
from pyro.optim import ClippedAdam

from pyro_vgc import AutoGaussianCopulaBP

MEANS, SDS = torch.tensor([30.0, -5.0, 0.2]), torch.tensor([1.0, 0.02, 10.0])


def apart():
    pyro.sample("x", dist.Normal(MEANS, SDS).to_event(1))


def placed(init_scale):
    at_zero = init_to_value(values={"x": torch.zeros(3)})
    return AutoGaussianCopulaBP(apart, start="plain", init_loc_fn=at_zero, init_scale=init_scale)


def assert_near(guide, site, means, sds, within):
    low, middle, high = guide.quantiles([0.1587, 0.5, 0.8413])[site]
    assert ((middle - means) / sds).abs().max() < within
    assert ((high - low) / (2 * sds)).log().abs().max() < within


@pytest.mark.parametrize(("init_scale", "lr"), [(1e-4, 0.02), (0.1, 0.005), (3.0, 0.1)])
def test_a_narrow_or_distant_start_does_not_crawl(init_scale, lr, train):
    """One mean has 30 to go, and one 250 sds. Adam alone goes about 5 in all, at a rate of 0.02."""
    train(apart, guide := placed(init_scale), steps=1000 if lr >= 0.02 else 2000, lr=lr)
    assert_near(guide, "x", MEANS, SDS, within=0.5)


def test_training_resumes_exactly():
    def steps(guide, optimiser, count):
        pyro.set_rng_seed(count)
        for _ in range(count):
            optimiser.zero_grad()
            Trace_ELBO().differentiable_loss(apart, guide).backward()
            optimiser.step()

    (first := placed(0.1))()
    optimiser = torch.optim.Adam(first.parameters(), 0.02)
    steps(first, optimiser, 61)
    (second := placed(0.1)).load_state_dict(copy.deepcopy(first.state_dict()))
    resumed = torch.optim.Adam(second.parameters(), 0.02)
    resumed.load_state_dict(copy.deepcopy(optimiser.state_dict()))
    steps(first, optimiser, 50)
    steps(second, resumed, 50)
    torch.testing.assert_close(second.quantiles([0.1, 0.9]), first.quantiles([0.1, 0.9]))


def test_calls_without_steps_move_nothing(train):
    train(apart, guide := placed(0.1), steps=30)
    Trace_ELBO().differentiable_loss(apart, guide)  # the last step's gain is applied here
    before = guide.quantiles([0.1, 0.9])
    for _ in range(60):
        Trace_ELBO().differentiable_loss(apart, guide)
    torch.testing.assert_close(guide.quantiles([0.1, 0.9]), before, rtol=0.02, atol=0.02)


GROUPS, ROWS = 40, 1200


def grouped(group, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    with pyro.plate("groups", GROUPS):
        level = pyro.sample("level", dist.Normal(mean, 1.0))
    with pyro.plate("rows", ROWS, subsample_size=len(y)):
        pyro.sample("y", dist.Normal(level[group], 1.0), obs=y)


def levels_given(group, y):
    """The exact means and sds."""
    design = torch.eye(GROUPS)[group]
    covariance = ((torch.eye(GROUPS) + 25).inverse() + design.T @ design).inverse()
    return covariance @ design.T @ y, covariance.diag().sqrt()


def scaled_by_hand(group, y):
    mean = pyro.sample("mean", dist.Normal(0.0, 5.0))
    with pyro.plate("groups", GROUPS):
        level = pyro.sample("level", dist.Normal(mean, 1.0))
    with pyro.plate("rows", len(y)), pyro.poutine.scale(scale=ROWS / len(y)):
        pyro.sample("y", dist.Normal(level[group], 1.0), obs=y)


@pytest.mark.parametrize("model", [grouped, scaled_by_hand])
def test_an_odd_first_batch_leaves_no_mark(model, train):
    group = torch.arange(ROWS) % GROUPS
    y = (1 + torch.randn(GROUPS))[group] + torch.randn(ROWS)
    guide = AutoGaussianCopulaBP(model)
    guide(torch.zeros(200, dtype=torch.long), torch.full((200,), 20.0))
    batches = [index for _ in range(300) for index in torch.randperm(ROWS).split(300)]
    train(model, guide, steps=1200, args_at=lambda i: (group[batches[i]], y[batches[i]]))
    assert_near(guide, "level", *levels_given(group, y), within=0.3)
    assert "copula: full" in repr(guide)


def test_particles_are_not_taken_for_steps(train):
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 100.0)), 0.1), obs=y)

    ys, guide = torch.tensor([50.0, 0.0]), AutoGaussianCopulaBP(model)
    train(model, guide, steps=2, elbo=Trace_ELBO(num_particles=30), args_at=lambda i: (ys[i],))
    assert abs(guide.median()["x"]) < 30


def test_a_line_search_on_fixed_noise_converges():
    guide = AutoGaussianCopulaBP(apart, start="plain", entropy="analytic", init_scale=1.0)
    guide()
    optimiser = torch.optim.LBFGS(guide.parameters(), line_search_fn="strong_wolfe")
    loss = Trace_ELBO(num_particles=256, vectorize_particles=True, max_plate_nesting=0)

    def closure():
        optimiser.zero_grad()
        torch.manual_seed(1)
        (found := loss.differentiable_loss(apart, guide)).backward()
        return found.detach()

    first = closure()
    assert closure() == first
    buffers = copy.deepcopy(dict(guide.family.named_buffers()))
    for _ in range(5):
        optimiser.step(closure)
    torch.testing.assert_close(dict(guide.family.named_buffers()), buffers, rtol=0, atol=0)
    assert closure() < first / 100


def test_parameters_alone_restore_a_guide_that_does_not_adapt_and_others_warn(train):
    def restored(**options):
        guide = AutoGaussianCopulaBP(apart, start="plain", **options)
        train(apart, guide, steps=10)
        median, kept = guide.median(), copy.deepcopy(dict(guide.named_parameters()))
        train(apart, guide, steps=50)
        guide.load_state_dict(kept, strict=False)
        return guide.median(), median

    torch.testing.assert_close(*restored(adapt_step_size=False))
    with pytest.warns(UserWarning, match="without its buffers"):
        restored()


def hierarchy(y):
    spread = pyro.sample("spread", dist.HalfNormal(2.0))
    with pyro.plate("groups", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("effect", dist.Normal(0.0, spread)), 1.0), obs=y)


@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_conditional_copula_warns_of_other_data_and_not_of_a_copy(is_loaded, started):
    guide = started(hierarchy, y := 2 * torch.randn(40), copula="conditional")
    if is_loaded:
        state, guide = guide.state_dict(), AutoGaussianCopulaBP(hierarchy, copula="conditional")
        guide.load_state_dict(state)
    svi = SVI(hierarchy, guide, ClippedAdam({"lr": 0.02}), Trace_ELBO())
    svi.step(y.clone())
    with pytest.warns(UserWarning, match="built for other data"):
        svi.step(y.flip(0))


def test_a_chosen_conditional_copula_gives_way_to_other_data(started, train, tmp_path):
    guide = started(hierarchy, 5 * torch.randn(40))
    assert "conditional" in repr(guide)
    y = 1.5 * torch.randn(40)
    with pytest.warns(UserWarning, match="independent from now on"):
        train(hierarchy, guide, y, steps=600)
    spreads = torch.linspace(0.01, 6, 600)[:, None]
    weights = dist.Normal(0.0, (1 + spreads**2).sqrt()).log_prob(y).sum(1) - spreads[:, 0] ** 2 / 8
    means = weights.softmax(0) @ (y * spreads**2 / (1 + spreads**2))
    assert (guide.median()["effect"] - means).abs().max() < 0.5  # the first data are 5 away

    pyro.get_param_store().save(tmp_path / "store")
    pyro.clear_param_store()
    pyro.get_param_store().load(tmp_path / "store")
    torch.testing.assert_close(started(hierarchy, y).median(), guide.median())


def test_effects_in_minibatches_do_not_fall_into_their_funnel(train):
    y = 2 + 1.5 * torch.randn(1500) + 0.5 * torch.randn(1500)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", len(y), 50) as index:
            effect = pyro.sample("effect", dist.Normal(mean, spread))
            pyro.sample("y", dist.Normal(effect, 0.5), obs=y[index])

    train(model, guide := AutoGaussianCopulaBP(model, start="plain"), steps=2000)
    assert abs(guide.median()["spread"] - (y.var() - 0.25) ** 0.5) < 0.15


def test_a_start_on_all_rows_is_kept_for_a_loader_s_batches(started, train):
    group = torch.arange(ROWS) % GROUPS
    y = (100 + torch.randn(GROUPS))[group] + torch.randn(ROWS)
    guide, batches = started(grouped, group, y), torch.randperm(ROWS).split(300)
    train(grouped, guide, steps=4, args_at=lambda i: (group[batches[i]], y[batches[i]]))
    assert_near(guide, "level", *levels_given(group, y), within=0.3)


def test_the_first_steps_do_not_ruin_a_start_of_the_user_s_own(train):
    def stiff():
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0.0, 2.0)), 0.002), obs=MEANS[2])

    near = init_to_value(values={"x": MEANS[2] + 0.004})
    guide = AutoGaussianCopulaBP(stiff, start="plain", init_loc_fn=near, init_scale=0.002)
    # A step of the learning rate, as AutoNormal takes, would lose 50.
    assert max(train(stiff, guide, steps=20)) < 30


def test_rows_and_shared_factors_do_not_drift_apart_at_a_constant_rate():
    counts = torch.poisson(
        dist.Gamma(0.5, 0.5).sample((2000, 5)) @ dist.Gamma(0.3, 0.5).sample((5, 100))
    )

    def model(index):
        factors = pyro.sample("factors", dist.Gamma(0.3, 0.5).expand([5, 100]).to_event(2))
        with pyro.plate("rows", len(counts), subsample=index):
            usage = pyro.sample("usage", dist.Gamma(0.5, 0.5).expand([5]).to_event(1))
            pyro.sample("y", dist.Poisson(usage @ factors + 0.01).to_event(1), obs=counts[index])

    guide = AutoGaussianCopulaBP(model)
    svi = SVI(model, guide, ClippedAdam({"lr": 0.02}), Trace_ELBO())
    for _ in range(1200):
        svi.step(torch.randperm(len(counts))[:50])
    # The prior alone sets the factors' scale: their mean is 0.6.
    assert 0.2 < guide.median()["factors"].mean() < 1.8
    # No row is much wider than its prior, whose logarithm has an sd of 2.2.
    low, high = guide.quantiles([0.1587, 0.8413])["usage"].log()
    assert (high - low).max() / 2 < 3
