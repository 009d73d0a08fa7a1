"""`fit` on posteriors with several modes or awkward shapes, against exact answers."""

import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from posteriors import shapes
from posteriors.hidden_modes import CASES
from posteriors.problem import error
from pyro.infer.autoguide import init_to_value
from scipy import integrate, special, stats

import pyro_vgc
from pyro_vgc import UnreliableFitWarning

pytestmark = pytest.mark.usefixtures("float64")


def fit(model, *args, **options):
    return pyro_vgc.fit(model, *args, progress=False, **options)


def shares(result):
    return [mode.share for mode in result.diagnostics.modes]


def roots():
    root = pyro.sample("root", dist.Normal(1.0, 2.0))
    pyro.sample("square", dist.Normal(root**2, 0.3), obs=torch.tensor(4.0))


def masses_of_roots():
    def density(x):
        return stats.norm.pdf(x, 1, 2) * stats.norm.pdf(4, x**2, 0.3)

    return np.array([integrate.quad(density, *ends)[0] for ends in [(1, 3), (-3, -1)]])


@pytest.mark.parametrize(
    ("name", "modes"),
    [
        ("one_factor", 2),
        ("frequency", 1),
        ("winds", 1),
        ("spike_and_slab", 0),
        ("rare_words", 1),
        ("two_clusters", 2),
        ("four_clusters", 24),
    ],
)
def test_shapes_are_right_and_reliable(name, modes, solved):
    model, score = solved(shapes.PROBLEMS[name])
    result = fit(model)
    assert result.diagnostics.reliable and result.diagnostics.why_slow is None
    assert len(result.diagnostics.modes) == modes
    assert score(result.get_samples()) < 0.06


@pytest.mark.parametrize(
    "name",
    [
        "period_amplitude_phase",  # an alias at another phase
        "frequency_on_random_walk",
        "mixture_three_named_enumerated",
        "factor_two_blocks",
        "group_mean_two_modes",  # the effects must follow their mean
        "spike_slab_regression",
    ],
)
def test_modes_that_no_first_start_reaches(name):
    case = CASES[name]()
    result = fit(case.model)
    assert result.diagnostics.reliable
    assert error(result.get_samples(), case.reference) < 0.08
    assert result.diagnostics.log_evidence == pytest.approx(case.log_evidence, abs=0.05)


@pytest.mark.parametrize("correction", ["auto", "mcmc", None])
def test_every_correction_keeps_unequal_shares(correction):
    result, masses = fit(roots, correction=correction), masses_of_roots()
    assert result.diagnostics.reliable and "mixture of 2" in str(result.guide)
    assert shares(result) == pytest.approx(masses / masses.sum(), abs=0.01)
    assert (result.get_samples()["root"] > 0).double().mean() == pytest.approx(
        shares(result)[0], abs=1e-3
    )
    assert result.diagnostics.log_evidence == pytest.approx(np.log(masses.sum()), abs=0.02)
    assert (result.get_samples(mode=1)["root"] < 0).all()
    assert "relabel" not in result.summary() and "Modes: 2" in result.summary()


def test_narrow_modes_whose_second_derivatives_overflow():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 5.0).expand([8]).to_event(1))
        sides = (dist.Normal(centre, 0.05).log_prob(x).sum() for centre in (-3.0, 3.0))
        pyro.factor("either", torch.logaddexp(*sides))

    result = fit(model)
    assert result.diagnostics.reliable and shares(result) == pytest.approx([0.5, 0.5], abs=0.01)


def test_unequal_modes_of_a_long_model(dtype):
    y = 2 * torch.randn(200)

    def model():
        loading = pyro.sample("loading", dist.Normal(1.0, 2.0))
        with pyro.plate("rows", 200):
            score = pyro.sample("score", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(loading * score, 0.5), obs=y)

    grid = np.linspace(-4, 4, 4001)
    fits = stats.norm.logpdf(y[:, None], 0, np.hypot(grid, 0.5)).sum(0)
    positive = special.softmax(fits + stats.norm.logpdf(grid, 1, 2))[grid > 0].sum()
    result = fit(model)
    assert shares(result) == pytest.approx([positive, 1 - positive], abs=0.01)
    assert "conditional" in str(result.guide)


def test_relabellings_are_named_and_give_all_their_draws_to_one(solved, tmp_path):
    model, _ = solved(shapes.PROBLEMS["four_clusters"])
    fit(model).save(tmp_path / "result.pt")
    result = pyro_vgc.load(tmp_path / "result.pt", model)
    assert [mode.relabels for mode in result.diagnostics.modes] == [None] + [0] * 23
    assert "relabellings" in result.summary() and "meaningless" in result.diagnostics.verdict
    data, orders = shapes.cluster_data(4), set()
    for mode in (0, 17):
        draws = result.get_samples(mode=mode)
        order = draws["means"].mean(0).argsort()
        orders.add(tuple(order.tolist()))
        assert len(draws["means"]) == 4000
        np.testing.assert_allclose(
            draws["means"].mean(0)[order], data["sums"] / data["sizes"], atol=0.02
        )
        np.testing.assert_allclose(
            draws["weights"].mean(0)[order], (data["sizes"] + 1) / 204, atol=0.005
        )
    assert len(orders) == 2
    assert result.to_arviz(mode=3, num_samples=50).posterior["means"].std("draw").max() < 0.4
    with pytest.raises(ValueError, match="mode"):
        result.get_samples(mode=24)


def test_a_result_with_modes_can_be_pickled():
    result = fit(roots)
    again = pickle.loads(pickle.dumps(result))
    assert again.diagnostics == result.diagnostics
    assert torch.equal(again.get_samples(mode=1)["root"], result.get_samples(mode=1)["root"])


def test_a_start_of_the_users_own_chooses_one_mode_and_is_told_of_the_other():
    start = init_to_value(values={"root": torch.tensor(-2.0)})
    with pytest.warns(UnreliableFitWarning, match="separate modes.*'root'"):
        result = fit(roots, init_loc_fn=start)
    assert (result.get_samples()["root"] < 0).all()


def test_a_search_that_keeps_finding_modes_says_so():
    def model():
        x = pyro.sample("x", dist.Normal(torch.zeros(2), 20.0).to_event(1))
        pyro.factor("lattice", 40 * ((x[0] + 0.37 * x[1]).cos() + (x[1] - 0.61 * x[0] + 1).cos()))

    with pytest.warns(UnreliableFitWarning, match="keeps finding"):
        fit(model)


def test_pieces_of_a_ring_are_neither_lost_nor_counted_twice(dtype):
    def model():
        x = pyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        radius = x.square().sum().add(1e-12).sqrt()
        pyro.factor("ring", dist.Normal(3.0, 0.2).log_prob(radius) - radius.log())

    result = fit(model)
    angles = torch.atan2(*result.get_samples()["x"].T)
    assert stats.kstest(angles, stats.uniform(-np.pi, 2 * np.pi).cdf).statistic < 0.03
    found = result.diagnostics
    assert abs(found.log_evidence - np.log(2 * np.pi)) < 3 * found.log_evidence_error + 0.005 < 0.12


def test_a_simplex_whose_entries_underflow_keeps_its_mass(dtype):
    def model():
        pyro.sample("shares", dist.Dirichlet(torch.tensor([0.02, 0.02, 0.02, 1.0])))

    result = fit(model)
    assert result.diagnostics.log_evidence == pytest.approx(0, abs=0.01)
    tiny = (result.get_samples()["shares"][:, 0] < 1e-30).double().mean()
    assert tiny == pytest.approx(stats.beta.cdf(1e-30, 0.02, 1.04), abs=0.02)


def hidden_gaussians(weights, centres, widths):
    parts = dist.Normal(torch.tensor(centres), torch.tensor(widths)[:, None]).to_event(1)
    density = dist.MixtureSameFamily(dist.Categorical(torch.tensor(weights)), parts)

    def model():  # the prior cancels, and gives no mode away
        prior = dist.Normal(torch.zeros(len(centres[0])), 10.0).to_event(1)
        x = pyro.sample("x", prior)
        pyro.factor("density", density.log_prob(x) - prior.log_prob(x))

    return model


def test_a_light_narrow_mode_is_found_on_a_ray():
    model = hidden_gaussians([0.98, 0.02], [[0.0, 0, 0], [8, -6, 7]], [1, 0.3])
    assert shares(fit(model)) == pytest.approx([0.98, 0.02], abs=0.002)


def test_five_scattered_modes_are_all_found():
    weights = [0.4, 0.3, 0.15, 0.1, 0.05]
    model = hidden_gaussians(weights, (7 * torch.randn(5, 4)).tolist(), [1, 0.5, 1, 0.4, 0.7])
    assert shares(fit(model)) == pytest.approx(weights, abs=0.01)


def test_modes_that_were_not_counted_cannot_be_picked(solved):
    result = fit(solved(shapes.PROBLEMS["spike_and_slab"])[0])
    assert "not counted" in result.diagnostics.verdict
    with pytest.raises(ValueError, match="not counted"):
        result.get_samples(mode=0)


def test_the_states_of_a_hidden_markov_model_swap_labels():
    y = torch.tensor([-2.0] * 8 + [2.0] * 8) + 0.3 * torch.randn(16)

    def model():
        means = pyro.sample("means", dist.Normal(torch.zeros(2), 3.0).to_event(1))
        stay = torch.tensor([[0.9, 0.1], [0.1, 0.9]]).log()
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(2), stay, dist.Normal(means, 0.3)), obs=y)

    result = fit(model)
    assert result.diagnostics.why_slow is None and shares(result) == [0.5, 0.5]
    means = result.get_samples(mode=0)["means"].mean(0).sort().values
    torch.testing.assert_close(means, y.view(2, 8).mean(1), atol=0.01, rtol=0)


def test_nuts_is_no_reference_for_several_modes():
    with pytest.warns(pyro_vgc.PoorReferenceWarning, match="2 modes"):
        pyro_vgc.compare_with_nuts(
            fit(roots), num_samples=50, warmup_steps=50, num_chains=1, progress=False
        )


@pytest.mark.parametrize("rows", [40, 60])
def test_one_copula_is_told_of_a_mode_whose_peak_has_little_of_its_mass(rows):
    y = 2 * torch.randn(rows)

    def model():
        loading = pyro.sample("loading", dist.Normal(0.5, 2.0))
        with pyro.plate("rows", rows):
            score = pyro.sample("score", dist.Normal(0.0, 1.0))
            pyro.sample("y", dist.Normal(loading * score, 0.5), obs=y)

    with pytest.warns(UnreliableFitWarning, match="separate modes"):
        fit(model, copula="full")
