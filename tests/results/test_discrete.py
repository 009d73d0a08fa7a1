import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import config_enumerate
from scipy import special, stats

from pyro_vgc import AutoGaussianCopulaBP, fit, load, to_arviz

PARALLEL = {"enumerate": "parallel"}
COUNTS = torch.tensor([4.0, 6, 3, 5, 2, 3, 1, 2, 0, 1, 2, 0])
MOVES = torch.tensor([[0.8, 0.2], [0.3, 0.7]])
SIGNALS = torch.tensor([0.2, 1.4, 0.7, -0.3, 1.1])


def change_point(y):
    early, late = (pyro.sample(name, dist.Exponential(0.5)) for name in ("early", "late"))
    k = pyro.sample("k", dist.Categorical(torch.ones(11)), infer=PARALLEL)
    pyro.deterministic("year", 1990 + k)
    with pyro.plate("years", 12):
        rate = torch.where(torch.arange(12) <= k, early, late)
        pyro.sample("y", dist.Poisson(rate), obs=y)


def exact_change_point():
    """The chance of each k, and the mean rate of each year."""
    totals, sizes = COUNTS.numpy().cumsum()[:-1], np.arange(1, 12)
    pieces = [(1 + totals, 0.5 + sizes), (1 + COUNTS.sum().item() - totals, 12.5 - sizes)]
    chance = special.softmax(sum(special.gammaln(a) - a * np.log(b) for a, b in pieces))
    early, late = (a / b for a, b in pieces)
    return chance, chance @ np.where(np.arange(12) < sizes[:, None], early[:, None], late[:, None])


def test_a_change_point_and_what_depends_on_it_come_from_the_posterior(tmp_path):
    chance, rates = exact_change_point()
    result = fit(change_point, COUNTS, progress=False)
    assert set(result.get_samples()) == {"early", "late"}
    draws = result.get_samples(discrete=True)
    np.testing.assert_allclose(draws["k"].bincount(minlength=11) / 4000, chance, atol=0.025)
    assert torch.equal(draws["year"], 1990 + draws["k"])
    np.testing.assert_allclose(result.predict(None)["y"].mean(0), rates, atol=0.13)

    data = result.to_arviz(discrete=True, posterior_predictive=True)
    k, early, late = (data.posterior[name].values[..., None] for name in ("k", "early", "late"))
    rate = np.where(np.arange(12) <= k, early, late)
    surprise = (data.posterior_predictive["y"].values - rate) ** 2 / rate
    assert surprise.mean() == pytest.approx(1, abs=0.05)  # each replicate goes with its own k
    result.save(tmp_path / "fit.pt")
    again = load(tmp_path / "fit.pt", change_point).get_samples(discrete=True)
    assert torch.equal(again["k"], draws["k"])


def chain(y, length=None):
    pyro.sample("unused", dist.Normal(0.0, 1.0))
    state = 0
    for t in pyro.markov(range(length or len(y))):
        state = pyro.sample(f"z_{t}", dist.Categorical(MOVES[state]), infer=PARALLEL)
        pyro.sample(f"y_{t}", dist.Normal(state.float(), 0.7), obs=y[t] if t < len(y) else None)


def exact_paths(y):
    paths = np.array(list(itertools.product((0, 1), repeat=len(y))))
    prior = MOVES.numpy()[np.pad(paths, ((0, 0), (1, 0)))[:, :-1], paths].prod(1)
    weights = prior * stats.norm(paths, 0.7).pdf(y.numpy()).prod(1)
    return paths, weights / weights.sum()


def path_shares(draws, length):
    codes = sum(draws[f"z_{t}"].ravel() << (length - 1 - t) for t in range(length))
    return codes.bincount(minlength=2**length) / len(codes)


def test_whole_paths_of_a_hidden_chain_have_their_exact_chances(started):
    draws = started(chain, SIGNALS).get_samples(20_000, discrete=True)
    np.testing.assert_allclose(path_shares(draws, 5), exact_paths(SIGNALS)[1], atol=0.01)


def test_a_chain_is_continued_from_its_last_state_and_decoded_for_new_data():
    result = fit(chain, SIGNALS, progress=False)
    paths, chance = exact_paths(SIGNALS)
    ahead = result.predict(SIGNALS, 6)["y_5"]
    assert float(ahead.mean()) == pytest.approx(chance @ MOVES.numpy()[paths[:, -1], 1], abs=0.04)
    other = 1 - SIGNALS
    np.testing.assert_allclose(
        path_shares(result.predict(other), 5), exact_paths(other)[1], atol=0.03
    )


def test_states_in_nested_plates_have_their_exact_joint_chances(started):
    y = torch.tensor([[0.1, 2.2], [1.4, 3.0]])

    @config_enumerate
    def model():
        pyro.sample("unused", dist.Normal(0.0, 1.0))
        top = pyro.sample("top", dist.Bernoulli(0.4))
        with pyro.plate("groups", 2, dim=-1):
            group = pyro.sample("group", dist.Bernoulli(0.2 + 0.5 * top))
            with pyro.plate("rows", 2, dim=-2):
                row = pyro.sample("row", dist.OneHotCategorical(torch.tensor([0.7, 0.3])))
                pyro.sample("y", dist.Normal(top + group + row[..., 1], 1.0), obs=y)

    cases = np.array(list(itertools.product((0, 1), repeat=7)))
    top, group, row = cases[:, :1], cases[:, 1:3], cases[:, 3:].reshape(-1, 2, 2)
    weights = stats.bernoulli(0.4).pmf(top[:, 0]) * stats.bernoulli(0.2 + 0.5 * top).pmf(
        group
    ).prod(1)
    likelihood = stats.norm((top + group)[:, None] + row).pdf(y.numpy())
    weights *= (stats.bernoulli(0.3).pmf(row) * likelihood).prod((1, 2))
    draws = started(model).get_samples(20_000, discrete=True)
    bits = torch.cat([draws["top"][:, None], draws["group"], draws["row"][..., 1].flatten(1)], 1)
    shares = (bits.long() << torch.arange(6, -1, -1)).sum(1).bincount(minlength=128) / 20_000
    np.testing.assert_allclose(shares, weights / weights.sum(), atol=0.008)

    # Each observation's density given the others is a ratio of two sums over all cases.
    held_out = weights.sum() / (weights[:, None, None] / likelihood).sum(0)
    found = to_arviz(started(model), num_samples=3).log_likelihood["y"].values[0, 0]
    np.testing.assert_allclose(found, np.log(held_out), atol=1e-5)


def mixture(y, size=None, rows=None):
    gap = pyro.sample("gap", dist.Normal(2.0, 1e-3))
    with pyro.plate("rows", size or len(y), subsample=rows):
        z = pyro.sample("z", dist.Bernoulli(0.3), infer=PARALLEL)
        pyro.sample("y", dist.Normal(gap * z, 1.0), obs=y)
    pyro.deterministic("members", z.sum())


def memberships(y):
    return special.expit(special.logit(0.3) + 2 * y.numpy() - 2)


def test_a_sum_over_states_is_right_even_if_they_were_not_asked_for():
    result = fit(mixture, 3 * SIGNALS, progress=False)
    members = result.get_samples()["members"]
    assert float(members.mean()) == pytest.approx(memberships(3 * SIGNALS).sum(), abs=0.04)


def test_assignments_come_in_row_order_and_predictions_in_the_callers():
    rows = torch.tensor([3, 0, 4, 1, 2])
    result, exact = fit(mixture, SIGNALS[rows], 5, rows, progress=False), memberships(SIGNALS)
    np.testing.assert_allclose(result.get_samples(discrete=True)["z"].mean(0), exact, atol=0.03)
    found = result.to_arviz(discrete=True).posterior["z"]
    np.testing.assert_allclose(found.sel(rows=[0, 1]).mean(("chain", "draw")), exact[:2], atol=0.03)
    chosen = torch.tensor([1, 3])
    np.testing.assert_allclose(
        result.predict(None, 5, chosen)["z"].mean(0), exact[chosen], atol=0.03
    )


def test_new_rows_are_classified_by_their_data_or_else_drawn_from_the_prior():
    result = fit(mixture, SIGNALS, progress=False)
    for new in (2 - SIGNALS, torch.tensor([-1.0, 3.0])):
        np.testing.assert_allclose(result.predict(new)["z"].mean(0), memberships(new), atol=0.03)
    np.testing.assert_allclose(result.predict(None, 5, redraw=["z"])["z"].mean(0), 0.3, atol=0.03)
    longer = result.predict(None, 6, extend=["z"])["z"].mean(0)
    np.testing.assert_allclose(longer, [*memberships(SIGNALS), 0.3], atol=0.03)
    with pytest.warns(UserWarning, match=r"'z'.*redraw=.*extend="):
        np.testing.assert_allclose(result.predict(None, 2)["z"].mean(0), 0.3, atol=0.03)


def test_a_groups_state_follows_new_data_in_the_plates_within_it():
    def model(y):
        pyro.sample("unused", dist.Normal(0.0, 1.0))
        with pyro.plate("sites", len(y), dim=-2):
            z = pyro.sample("z", dist.Bernoulli(0.5), infer=PARALLEL)
            with pyro.plate("visits", y.shape[1]):
                pyro.sample("y", dist.Bernoulli(0.1 + 0.6 * z), obs=y)

    y = torch.tensor([[0.0, 0.0], [1.0, 0.0], [1.0, 1.0]])
    result = fit(model, y, progress=False)
    for new in (1 - y, y[1:], torch.cat([y, 1 - y], 1)):
        exact = special.expit((new * np.log(7) - (1 - new) * np.log(3)).sum(1).numpy())
        np.testing.assert_allclose(result.predict(new)["z"].mean(0)[:, 0], exact, atol=0.03)


@pytest.mark.parametrize("enters", ["prior", "likelihood"])
def test_rows_with_other_inputs_do_not_inherit_the_fitted_states(enters):
    def model(x, y=None):
        pyro.sample("unused", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", len(x)):
            z = pyro.sample("z", dist.Bernoulli(logits=x * (enters == "prior")), infer=PARALLEL)
            pyro.sample("y", dist.Normal(9 * z + x * (enters != "prior"), 1.0), obs=y)

    x = torch.tensor([-1.0, 1.0])
    result = fit(model, x, torch.tensor([0.0, 9.0]), progress=False)
    with pytest.warns(UserWarning, match="rows of site 'z' have other inputs"):
        found = result.predict(-x)["z"].mean(0)
    np.testing.assert_allclose(found, (-x * (enters == "prior")).sigmoid(), atol=0.03)
    for kept in (result.predict(x), result.predict(-x, extend=["z"])):
        assert kept["z"].mean(0).tolist() == [0, 1]


def test_a_model_with_only_enumerated_sites_has_a_guide_that_draws_them(started):
    def model():
        k = pyro.sample("k", dist.Bernoulli(0.3), infer=PARALLEL)
        pyro.sample("y", dist.Normal(2 * k, 1.0), obs=SIGNALS[1])

    draws = started(model).get_samples(4000, discrete=True)
    assert float(draws["k"].mean()) == pytest.approx(memberships(SIGNALS)[1], abs=0.03)


def test_a_models_own_argument_called_discrete_still_reaches_it(started):
    def model(discrete=False):
        pyro.deterministic("shown", pyro.sample("x", dist.Normal(0.0, 1.0)) * 0 + discrete)

    assert started(model).get_samples(2, discrete=True)["shown"].tolist() == [1, 1]


def test_what_cannot_be_enumerated_or_drawn_is_named():
    def summed():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 5):
            z = pyro.sample("z", dist.Bernoulli(0.3), infer=PARALLEL)
        pyro.sample("total", dist.Normal(z.sum(), scale), obs=torch.tensor(4.0))

    with pytest.raises(ValueError, match="'total' has another density under enumeration"):
        fit(summed, progress=False)
    guide = AutoGaussianCopulaBP(poutine.block(change_point, hide=["late"]))
    guide(COUNTS)
    with pytest.raises(ValueError, match="'k' cannot be drawn"):
        guide.get_samples(3, discrete=True)
