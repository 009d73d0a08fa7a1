"""`loo` and `kfold` against closed forms and quadrature."""

import signal

import arviz
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import special, stats

import pyro_vgc
from pyro_vgc.arviz_compat import IS_LEGACY

PARALLEL = {"enumerate": "parallel"}
Y = torch.tensor([0.3, -0.4, 1.1, 0.8, 0.1, 2.6, -0.2, 0.9])


def fit(*args, **options):
    return pyro_vgc.fit(*args, progress=False, **options)


def tensor(values):
    return torch.tensor(values, dtype=torch.float32)


def terms(elpd):
    return elpd["loo_i"] if IS_LEGACY else elpd.elpd_i


def assert_close(elpd, exact, each=0.1):
    np.testing.assert_allclose(terms(elpd), exact, atol=each)
    assert float(terms(elpd).sum()) == pytest.approx(np.sum(exact), abs=1.5 * each)
    assert not elpd["warning"]


def by_evidence(log_evidence, count, groups=None):
    """log p(yᵢ | the rows of other groups), from the evidence of any set of rows."""
    groups = np.arange(count) if groups is None else groups
    kept = groups[:, None] != groups
    return [
        log_evidence(k | own) - log_evidence(k)
        for k, own in zip(kept, np.eye(count, dtype=bool), strict=True)
    ]


def gaussian_evidence(y, covariances, log_prior):
    """Over a grid of covariance matrices."""

    def log_evidence(rows):
        own = covariances[:, rows][:, :, rows]
        squares = (
            np.linalg.solve(own, np.broadcast_to(y[rows], own.shape[:2])[..., None])[..., 0]
            @ y[rows]
        )
        return special.logsumexp(log_prior - (np.linalg.slogdet(2 * np.pi * own)[1] + squares) / 2)

    return log_evidence


def average(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def exact_for_average(y, groups=None):
    return by_evidence(
        gaussian_evidence(y.double().numpy(), 1 + np.eye(len(y))[None], 0), len(y), groups
    )


SPREADS = np.linspace(0.005, 5, 500)


@pytest.mark.parametrize("is_centred", [True, False])
def test_a_meta_analysis_needs_one_refit_at_most(is_centred):
    rng = np.random.default_rng(0)
    errors = rng.uniform(0.02, 0.5, 20)
    y = 1 + rng.normal(size=20) + errors * rng.normal(size=20)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("studies", 20):
            if is_centred:
                effect = pyro.sample("effect", dist.Normal(mean, spread))
            else:
                effect = mean + spread * pyro.sample("white", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(effect, tensor(errors)), obs=tensor(y))

    covariances = 4 + np.eye(20) * (SPREADS[:, None, None] ** 2 + errors**2)
    exact = by_evidence(gaussian_evidence(y, covariances, -(SPREADS**2) / 2), 20)
    assert_close(fit(model).loo(max_refits=1, progress=False), exact)


def regression_with_an_outlier():
    rng = np.random.default_rng(1)
    x = np.linspace(-1, 1, 25)
    y = x + 0.3 * rng.normal(size=25) + 6 * (np.arange(25) == 23)

    def model():
        slope = pyro.sample("slope", dist.Normal(0.0, 2.0))
        noise = pyro.sample("noise", dist.HalfNormal(1.0))
        with pyro.plate("rows", 25):
            pyro.sample("y", dist.Normal(slope * tensor(x), noise), obs=tensor(y))

    covariances = 4 * np.outer(x, x) + np.eye(25) * SPREADS[:, None, None] ** 2
    return fit(model), gaussian_evidence(y, covariances, -(SPREADS**2) / 2)


def test_an_outlier_is_refitted_or_named():
    result, evidence = regression_with_an_outlier()
    assert_close(result.loo(progress=False), by_evidence(evidence, 25))
    with pytest.warns(UserWarning, match="Pareto k is still over 0.70 at row 23"):
        assert result.loo(max_refits=0, progress=False)["warning"]


def test_an_outlier_in_a_fold_gets_a_fit_of_its_own_or_is_named():
    (result, evidence), groups = regression_with_an_outlier(), np.arange(25) % 3
    assert_close(result.kfold(groups=groups, progress=False), by_evidence(evidence, 25, groups))
    with pytest.warns(UserWarning, match="reach row 23 too seldom"):
        result.kfold(groups=groups, max_refits=0, progress=False)


def test_counts_with_a_rate_for_each_row():
    y = np.random.default_rng(0).negative_binomial(2, 0.01, 30)

    def model():
        scale = pyro.sample("scale", dist.LogNormal(4.0, 1.0))
        rates = pyro.sample("rates", dist.Gamma(2.0, 1 / scale).expand([30]).to_event(1))
        with pyro.plate("rows", 30):
            pyro.sample("y", dist.Poisson(rates.flip(0)), obs=tensor(y))

    line = np.linspace(2, 7, 600)
    each = stats.nbinom.logpmf(y[:, None], 2, 1 / (1 + np.exp(line)))
    exact = by_evidence(lambda rows: special.logsumexp(each[rows].sum(0) - (line - 4) ** 2 / 2), 30)
    assert_close(fit(model).loo(max_refits=0, progress=False), exact)


@pytest.mark.parametrize("has_slopes", [False, True])
def test_whole_groups_are_scored_without_their_effects(has_slopes):
    rng, group = np.random.default_rng(2), np.arange(40) // 5
    design = np.stack([np.ones(40), rng.normal(size=40)], 1)[:, : 1 + has_slopes]
    y = (rng.normal(size=(8, 1 + has_slopes))[group] * design).sum(1) + 0.2 * rng.normal(size=40)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 2.0))
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", 8):
            root = spread * torch.eye(1 + has_slopes)
            effect = pyro.sample("effect", dist.MultivariateNormal(0 * root[0], scale_tril=root))
        with pyro.plate("rows", 40):
            pyro.sample(
                "y", dist.Normal(mean + (effect[group] * tensor(design)).sum(1), 0.2), obs=tensor(y)
            )

    shared = (group[:, None] == group) * (design @ design.T)
    covariances = 4 + 0.04 * np.eye(40) + SPREADS[::4, None, None] ** 2 * shared
    exact = by_evidence(gaussian_evidence(y, covariances, -(SPREADS[::4] ** 2) / 2), 40, group)
    assert_close(
        fit(model).kfold(groups=np.array([*"abcdefgh"])[group], progress=False), exact, 0.15
    )


IS_SEEN = Y < 1


def one_plate():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 8):
        pyro.sample("y", dist.Normal(mean, 1.0).mask(IS_SEEN), obs=Y)
        pyro.factor("above", torch.special.log_ndtr(mean - 1) * ~IS_SEEN)


def two_plates():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("seen", 6):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[IS_SEEN])
    with pyro.plate("censored", 2):
        pyro.factor("above", torch.special.log_ndtr(mean - 1))


@pytest.mark.parametrize("model", [one_plate, two_plates])
def test_censored_and_observed_rows_are_one_data_set(model):
    line = np.linspace(-4, 4, 400)
    each = np.where(
        IS_SEEN[:, None], stats.norm.logpdf(Y[:, None], line), stats.norm.logsf(1, line)
    )
    each = each if model is one_plate else each[np.argsort(~IS_SEEN.numpy(), kind="stable")]
    exact = by_evidence(lambda rows: special.logsumexp(each[rows].sum(0) - line**2 / 2), 8)
    result, options = fit(model), {"log_likelihood": ["y", "above"], "progress": False}
    assert_close(result.loo(**options), exact, 0.03)
    assert_close(result.kfold(**options), exact, 0.03)
    with pytest.warns(UserWarning, match=r"log_likelihood=\['y', 'above'\]"):
        assert terms(result.loo(progress=False)).size == 6


def looped(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    for row in pyro.plate("rows", len(y)):
        pyro.sample(f"y_{row}", dist.Normal(mean, 1.0), obs=y[row])


def subsampled(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(y), subsample_size=3) as rows:
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y[rows])


def table(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("days", 4), pyro.plate("people", 2):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=y.view(2, 4))


def unplated(y):
    pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Normal(0.0, 1.0)), 1.0), obs=y)


def gaps(y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 9):
        pyro.sample(
            "y", dist.Normal(mean, 1.0), obs=torch.cat([y[:1], y]), obs_mask=torch.arange(9) > 0
        )


@pytest.mark.parametrize("model", [average, looped, subsampled, table, unplated, gaps])
def test_rows_are_found_however_they_are_written(model):
    result, groups = fit(model, Y), np.arange(8) // 3
    assert_close(result.loo(progress=False), exact_for_average(Y), 0.03)
    assert_close(result.kfold(groups=groups, progress=False), exact_for_average(Y, groups), 0.03)


def test_sites_that_share_a_rows_state_are_scored_together():
    y = torch.stack([Y, Y.roll(1)])

    def model():
        gap = pyro.sample("gap", dist.Normal(1.0, 1.0))
        with pyro.plate("rows", 8):
            z = pyro.sample("z", dist.Bernoulli(0.4), infer=PARALLEL)
            pyro.sample("x", dist.Normal(gap * z, 0.8), obs=Y)
            with pyro.plate("repeats", 2):
                pyro.sample("y", dist.Normal(gap * z, 1.0), obs=y)

    line = np.linspace(-3, 5, 400)
    states = [
        np.log(chance)
        + stats.norm.logpdf(Y[:, None], z * line, 0.8)
        + stats.norm.logpdf(y[..., None], z * line).sum(0)
        for z, chance in enumerate([0.6, 0.4])
    ]
    each, groups = np.logaddexp(*states), np.arange(8) % 2

    def evidence(rows):
        return special.logsumexp(each[rows].sum(0) - (line - 1) ** 2 / 2)

    result = fit(model)
    assert_close(result.loo(progress=False), by_evidence(evidence, 8))
    assert_close(result.kfold(groups=groups, progress=False), by_evidence(evidence, 8, groups))


def test_held_out_rows_say_nothing_of_a_state_that_all_share():
    after, groups = np.arange(8) > np.arange(7)[:, None], np.arange(8) // 4

    def model():
        jump = pyro.sample("jump", dist.Normal(1.0, 0.5))
        k = pyro.sample("k", dist.Categorical(torch.ones(7)), infer=PARALLEL)
        with pyro.plate("time", 8):
            pyro.sample("y", dist.Normal(jump * (torch.arange(8) > k), 0.7), obs=Y)

    line = np.linspace(-2, 4, 300)
    each = stats.norm.logpdf(Y[:, None, None], after.T[..., None] * line, 0.7)
    exact = by_evidence(
        lambda rows: special.logsumexp(each[rows].sum(0) - 2 * (line - 1) ** 2), 8, groups
    )
    assert_close(fit(model).kfold(groups=groups, progress=False), exact)


def test_arviz_compares_them_and_they_keep_the_rows_labels():
    def wide(y):
        average(y / 0.3)

    results = [fit(model, Y, coords={"rows": [*"abcdefgh"]}) for model in (average, wide)]
    for score in (lambda r: r.loo(progress=False), lambda r: r.kfold(3, progress=False)):
        good, poor = map(score, results)
        found = arviz.compare({"poor": poor, "good": good})
        assert list(found.index) == ["good", "poor"] and "elpd" in str(good)
        gap = float(terms(good).sum() - terms(poor).sum())
        assert abs(found["elpd_diff"].iloc[1]) == pytest.approx(gap, rel=0.3)
        assert "".join(terms(good)["rows"].values) == "abcdefgh"


def test_a_fold_whose_fit_is_not_reliable_is_named():
    def model():
        mean = pyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        with pyro.plate("rows", 8):
            pyro.sample("y", dist.Normal(mean[(torch.arange(8) == 7).long()], 1.0), obs=Y)

    with pytest.warns() as caught:
        assert fit(model).kfold(
            groups=torch.arange(8) // 6 * (torch.arange(8) % 2), progress=False
        )["warning"]
    assert caught[0].category is pyro_vgc.UnreliableFitWarning and caught[0].filename == __file__
    assert "(without row 7)" in str(caught[0].message)


@pytest.mark.parametrize(
    ("observe", "sites", "why"),
    [
        (lambda normal: pyro.sample("y", normal.to_event(1), obs=Y), None, "'y' uses to_event"),
        (lambda normal: pyro.factor("y", normal.log_prob(Y).sum()), ["y"], "'y' is one sum"),
        (lambda normal: pyro.factor("y", normal.log_prob(Y)), None, r"log_likelihood=\['y'\]"),
        (lambda normal: [pyro.sample(n, normal, obs=Y) for n in "xy"], None, "'x' is in no plate"),
    ],
)
def test_rows_that_cannot_be_told_apart_are_refused(observe, sites, why):
    result = fit(
        lambda: observe(dist.Normal(pyro.sample("m", dist.Normal(0.0, 1.0)).expand(8), 1.0))
    )
    with pytest.raises(ValueError, match=why):
        result.loo(log_likelihood=sites)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"folds": 1}, "folds must be"),
        ({"groups": [0, 1]}, "each of the 8 rows"),
        ({"groups": [0] * 8}, "two different labels"),
        ({"groups": {"other": Y}}, "no labels for 'rows'"),
        ({"max_refits": -1}, "max_refits must be"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit(average, Y).kfold(**options)


def test_ctrl_c_ends_all_folds_and_the_process_is_as_it_was():
    runs = []

    def model():
        runs.append(None)
        if len(runs) == stop:
            signal.raise_signal(signal.SIGINT)
        average(Y)

    stop = -1
    result, state = fit(model), torch.get_rng_state()
    runs.clear()
    result.kfold(2, progress=False)
    for stop in range(1, len(runs), 7):  # noqa: B007
        runs.clear()
        with pytest.raises(KeyboardInterrupt):
            result.kfold(2, progress=False)
    assert torch.equal(torch.get_rng_state(), state)


@pytest.mark.parametrize("kind", ["precise", "truncated", "mixture"])
def test_a_rows_latent_of_any_prior(kind):
    class Positive(dist.Normal):
        support = dist.constraints.positive

    y, line = Y.abs().numpy(), np.linspace(-5, 5, 1000)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 8):
            if kind == "truncated":
                effect = mean + pyro.sample("effect", Positive(torch.zeros(8), 1.0))
            else:
                z = kind == "mixture" and pyro.sample("z", dist.Bernoulli(0.5), infer=PARALLEL)
                effect = pyro.sample("effect", dist.Normal(mean + 2 * z, 1.0))
            pyro.sample("y", dist.Normal(effect, 0.002 if kind == "precise" else 1.0), obs=Y.abs())

    gaps = y[:, None] - line
    each = {
        "precise": stats.norm.logpdf(gaps),
        "truncated": stats.skewnorm.logpdf(gaps, 1, scale=2**0.5),
        "mixture": np.log(sum(stats.norm.pdf(gaps, m, 2**0.5) for m in (0, 2)) / 2),
    }[kind]

    def evidence(rows):
        return special.logsumexp(each[rows].sum(0) - line**2 / 2)

    result, groups = fit(model), np.arange(8) % 2
    assert_close(result.loo(progress=False), by_evidence(evidence, 8), 0.2)
    assert_close(result.kfold(groups=groups, progress=False), by_evidence(evidence, 8, groups))


def test_a_row_that_bounds_the_posterior():
    y = np.array([3.1, 3.9, 3.4, 4.6, 4, 5, 1.5, 3.3])

    def model():
        least = pyro.sample("least", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 8):
            pyro.sample("y", dist.Pareto(least, 2.0), obs=tensor(y))

    line = np.linspace(-3, 2, 20000)
    each = stats.pareto.logpdf(y[:, None], 2, scale=np.exp(line))

    def evidence(rows):
        return special.logsumexp(each[rows].sum(0) - line**2 / 2)

    result, groups = fit(model), np.arange(8) % 2
    assert_close(result.loo(progress=False), by_evidence(evidence, 8), 0.15)
    assert_close(
        result.kfold(groups=groups, progress=False), by_evidence(evidence, 8, groups), 0.15
    )


def test_rows_keep_their_own_order_in_a_shuffled_plate():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 8, subsample=torch.arange(8).roll(3)) as rows:
            pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[rows])

    groups = np.arange(8) // 4
    assert_close(
        fit(model).kfold(groups=groups, progress=False), exact_for_average(Y, groups), 0.03
    )


def test_groups_of_two_need_no_refit():
    rng, group = np.random.default_rng(0), np.arange(60) // 2
    y = rng.normal(size=30)[group] + 0.4 * rng.normal(size=60)

    def model():
        spread = pyro.sample("spread", dist.HalfNormal(1.0))
        with pyro.plate("groups", 30):
            effect = pyro.sample("effect", dist.Normal(0.0, spread))
        with pyro.plate("rows", 60):
            pyro.sample("y", dist.Normal(effect[group], 0.4), obs=tensor(y))

    covariances = 0.16 * np.eye(60) + SPREADS[:250:4, None, None] ** 2 * (group[:, None] == group)
    exact = by_evidence(gaussian_evidence(y, covariances, -(SPREADS[:250:4] ** 2) / 2), 60)
    assert_close(fit(model).loo(max_refits=4, progress=False), exact, 0.2)
