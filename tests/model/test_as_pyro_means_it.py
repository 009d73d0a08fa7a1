"""Models whose meaning our own plain runs could get wrong, against quadrature."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from scipy import special, stats

import pyro_vgc
from pyro_vgc.model.log_joint import LogJoint
from pyro_vgc.model.program import Program
from pyro_vgc.model.prototype import read_model

PARALLEL = {"enumerate": "parallel"}
Y = torch.tensor([3.1, 3.9, 3.4, 4.6, 4.0, 5.0])


def fit(*args, **options):
    return pyro_vgc.fit(*args, progress=False, **options)


def assert_margin(result, site, grid, heights):
    weights = special.softmax(heights)
    sd = math.sqrt(weights @ (grid - (mean := weights @ grid)) ** 2)
    draws = result.get_samples()[site]
    assert float(draws.mean()) == pytest.approx(mean, abs=0.1 * sd)
    assert float(draws.std()) == pytest.approx(sd, rel=0.1)


def test_a_masked_row_bounds_nothing():
    def model():
        least = pyro.sample("least", dist.LogNormal(-1.0, 1.0))
        with pyro.plate("rows", 7), poutine.mask(mask=torch.arange(7) < 6):
            pyro.sample("y", dist.Pareto(least, 2.0), obs=torch.cat([Y, torch.ones(1)]))

    grid = np.linspace(0.5, 3.1, 1000)
    assert_margin(
        fit(model), "least", grid, stats.lognorm.logpdf(grid, 1, 0, 1 / math.e) + 12 * np.log(grid)
    )


def test_a_branch_that_where_discards_may_be_invalid():
    y = torch.cat([Y, torch.tensor([1.0])])

    def model():
        start = pyro.sample("start", dist.Exponential(1.0))
        late = torch.where(y > start, dist.Gamma(3.0, 3.0).log_prob(y - start), -torch.inf)
        pyro.factor("y", torch.logaddexp(late, torch.tensor(-6.0)).sum())

    grid = np.linspace(0, 6, 2000)
    terms = np.logaddexp(stats.gamma.logpdf(y.numpy() - grid[:, None], 3, scale=1 / 3), -6)
    assert_margin(fit(model), "start", grid, terms.sum(1) - grid)


def test_a_distribution_without_validation_has_the_density_that_torch_gives_it():
    x, y = torch.tensor([0.2, 0.5, 0.9, 3.0]), torch.tensor([0.0, 1.0, 1.0, 1.0])

    def model():
        slope = pyro.sample("slope", dist.HalfNormal(1.0))
        with pyro.plate("rows", 4):
            pyro.sample("y", dist.Bernoulli(slope * x, validate_args=False), obs=y)

    grid = np.linspace(0.001, 5, 2000)
    chances = (grid[:, None] * x.numpy()).clip(max=1 - 1e-7)
    assert_margin(
        fit(model), "slope", grid, stats.bernoulli.logpmf(y, chances).sum(1) - grid**2 / 2
    )


def test_data_outside_one_states_support_rule_out_that_state_alone(float64):
    def model():
        least = pyro.sample("least", dist.LogNormal(0.0, 1.0))
        with pyro.plate("rows", 6):
            z = pyro.sample("z", dist.Bernoulli(0.5), infer=PARALLEL)
            pyro.sample("y", dist.Pareto(torch.where(z > 0, least, 0.5), 2.0), obs=Y.double())

    prototype = read_model(Program(model))
    joint = LogJoint(prototype.program, prototype.layout, prototype.point)
    mixture = (stats.pareto.pdf(Y, 2, scale=3.95) + stats.pareto.pdf(Y, 2, scale=0.5)) / 2
    exact = np.log(mixture).sum() + stats.norm.logpdf(math.log(3.95))
    assert float(joint(torch.tensor([[3.95]]).log())) == pytest.approx(exact, abs=1e-5)


def test_a_support_that_moves_with_a_rare_state_is_refused():
    def model():
        is_wide = pyro.sample("is_wide", dist.Bernoulli(0.001), infer=PARALLEL)
        pyro.sample("x", dist.Uniform(0.0, 1 + 4 * is_wide))

    with pytest.raises(ValueError, match="support of site 'x' depends on a hidden or enumerated"):
        fit(model)


def test_a_sum_over_the_states_is_refused_under_a_vague_prior():
    def model():
        slope, noise = (
            pyro.sample("slope", dist.Normal(0.0, 1.0)),
            pyro.sample("noise", dist.HalfNormal(300.0)),
        )
        k = pyro.sample("k", dist.Categorical(torch.ones(3)), infer=PARALLEL)
        with pyro.plate("rows", 24):
            pyro.sample("y", dist.Normal(slope * (1.0 + k).sum(), noise), obs=Y.repeat(4))

    with pytest.raises(ValueError, match="another density under enumeration"):
        fit(model)


def test_an_entry_without_a_prior_gets_none_if_it_matters_anywhere():
    def model():
        with pyro.plate("terms", 2), poutine.mask(mask=torch.tensor([True, False])):
            beta = pyro.sample("beta", dist.Normal(0.0, 0.01))
        pyro.sample("y", dist.Normal((beta[1] - 1).relu(), 1.0).expand([6]).to_event(1), obs=Y)

    assert not read_model(Program(model)).layout.sites["beta"].is_padded


def test_an_angle_that_is_used_as_a_number_is_not_cut_in_silence():
    def model(y):
        angle = pyro.sample("angle", dist.VonMises(2.5, 1.0))
        pyro.sample("y", dist.Normal(angle, 0.3), obs=torch.tensor(y))

    assert fit(model, 2.0).diagnostics.reliable
    with pytest.warns(pyro_vgc.UnreliableFitWarning, match="not periodic.*'angle'"):
        fit(model, -0.8)


def test_a_batch_scale_in_a_factor_is_not_applied_to_all_rows():
    y = torch.linspace(-1, 3, 200)

    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 10.0))
        with pyro.plate("rows", 200, subsample_size=20) as rows:
            pyro.sample("y", dist.Normal(mean, 50.0), obs=y[rows])
        pyro.factor("again", 10 * dist.Normal(mean, 1.0).log_prob(y[rows]).sum())

    with pytest.warns(pyro_vgc.UnreliableFitWarning, match="minibatch"):
        assert float(fit(model).get_samples()["mean"].std()) == pytest.approx(200**-0.5, rel=0.3)


def test_a_comparison_with_a_number_is_the_same_in_float64():
    dose = torch.tensor([0.0, 0.1, 0.3])

    def model():
        pyro.deterministic("picked", torch.stack([dose == 0.1, dose[:] * 1 <= 0.1, dose > 0.3]))

    found = Program(model, in_float64=True).run(lambda _: None)["picked"].value
    assert found.int().tolist() == [[0, 1, 0], [1, 1, 0], [0, 0, 0]]


def test_a_global_that_changes_after_the_fit_leaves_the_draws_alone():
    top = [10.0]

    def model():
        pyro.sample("y", dist.Normal(pyro.sample("mean", dist.Uniform(0.0, top[0])), 1.0), obs=Y[0])

    before = (result := fit(model)).get_samples()
    top[0] = 100.0
    with pytest.warns(UserWarning, match="has changed since it was fitted"):
        torch.testing.assert_close(result.get_samples(), before)


def test_a_wide_posterior_under_a_flat_prior_is_proper():
    def model():
        total = pyro.sample("total", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.sample("y", dist.Normal(total, 5e7), obs=torch.tensor(3e8))

    assert float(fit(model).get_samples()["total"].mean()) == pytest.approx(3e8, rel=0.01)


def test_data_that_count_several_times_are_named():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(mean.expand(4, 6), 1.0), obs=Y)

    assert "'y' counts 4 times" in fit(model).diagnostics.verdict


def test_a_latent_that_is_changed_in_place_is_named():
    def model():
        mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
        mean += 1
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y[0])

    with pytest.raises(ValueError, match="in place"):
        fit(model)


def test_data_are_rounded_and_compared_as_float32_would():
    dose = torch.tensor([0.7, 0.9, 0.1])

    def model():
        found = [
            (dose * 10).long(),
            dose * 100 >= 70,
            (dose.flip(0) * 10)[:].floor(),
            dose % 0.1 > 0.05,
        ]
        pyro.deterministic("found", torch.stack([each.float() for each in found]))

    narrow, wide = (
        Program(model, in_float64=own).run(print)["found"].value for own in (False, True)
    )
    assert wide.dtype == torch.float64 and wide.tolist() == narrow.tolist()


def test_a_parameter_that_is_invalid_in_one_state_rules_out_that_state_alone():
    def model():
        effect = pyro.sample("effect", dist.Normal(0.0, 3.0))
        z = pyro.sample("z", dist.Bernoulli(0.5), infer=PARALLEL)
        pyro.sample("y", dist.Poisson(2 + z * effect), obs=torch.tensor(2.0))

    grid = np.linspace(-15, 15, 3000)
    chances = stats.poisson.pmf(2, 2) + stats.poisson.pmf(2, (2 + grid).clip(0))
    assert_margin(fit(model), "effect", grid, np.log(chances) - grid**2 / 18)


def test_a_mixture_has_the_support_of_any_of_its_parts():
    def model():
        ends = torch.tensor([1.0, 5.0])
        parts = dist.Categorical(torch.tensor([0.7, 0.3])), dist.Uniform(-ends, ends)
        x = pyro.sample("x", dist.MixtureSameFamily(*parts))
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(1.5))

    grid = np.linspace(-5, 5, 4000)
    heights = np.log(0.35 * (abs(grid) < 1) + 0.03) - (grid - 1.5) ** 2 / 2
    assert_margin(fit(model), "x", grid, heights)


def test_any_of_a_plates_states_is_refused():
    def model():
        chance = pyro.sample("chance", dist.Beta(1.0, 9.0))
        with pyro.plate("people", 12):
            z = pyro.sample("z", dist.Bernoulli(chance), infer=PARALLEL)
        pyro.sample("pool", dist.Bernoulli(0.05 + 0.9 * (z.sum() > 0)), obs=torch.tensor(0.0))

    with pytest.raises(ValueError, match="another density under enumeration"):
        fit(model)


def test_a_bound_that_moves_only_far_from_the_prior_is_followed():
    def model():
        mean = pyro.sample("mean", dist.ImproperUniform(dist.constraints.real, (), ()))
        x = pyro.sample("x", dist.Uniform(0.0, max(10.0, mean / 2)))
        pyro.sample(
            "y",
            dist.Normal(torch.stack([mean / 8, x]), 1.0).to_event(1),
            obs=torch.tensor([8.0, 10.0]),
        )

    assert float(fit(model, num_samples=500).get_samples()["x"].std()) == pytest.approx(1, abs=0.12)


def test_two_invalid_densities_do_not_cancel():
    def model():
        waits = Y[0] - pyro.sample("start", dist.Normal(0.0, 1.0))
        pyro.factor(
            "y", dist.Exponential(2.0).log_prob(waits) - dist.Exponential(1.0).log_prob(waits)
        )

    prototype = read_model(Program(model))
    joint = LogJoint(prototype.program, prototype.layout, prototype.point)
    assert joint.plainly(torch.tensor([[3.0], [3.2]]), True).isneginf().tolist() == [False, True]


def test_the_logarithm_of_a_share_that_underflows_is_not_vouched_for():
    def model():
        pyro.deterministic(
            "logs", pyro.sample("shares", dist.Dirichlet(torch.tensor([3, 2, 0.01]))).log()
        )

    with pytest.warns(pyro_vgc.UnreliableFitWarning, match="limits of float32.*'shares'"):
        fit(model)
