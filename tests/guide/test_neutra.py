"""`NeuTraReparam`, against the model's own density and numerical Jacobians."""

import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, Predictive
from pyro.infer.mcmc.util import initialize_model
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP, NeuTraReparam

pytestmark = pytest.mark.usefixtures("float64")
Y = torch.tensor([0.3, 1.9, -0.4], dtype=torch.float64)


def shaken(model, *args, **options):
    """A guide with bent margins and correlations: the posterior must not depend on them."""
    guide = AutoGaussianCopulaBP(model, **options)
    guide(*args)
    for parameter in guide.parameters():
        parameter.data.add_(0.2 * torch.randn_like(parameter))
    return guide


def potential_of(model, *args):
    start, potential, *_ = initialize_model(model, args)
    ((name, example),) = start.items()
    return lambda noise: potential({name: noise}), example


def assert_is_change_of_variables(neutra, changed, args, log_joint, entries=torch.flatten):
    """`entries` gives the numbers of a site's value that its density is over."""
    potential, example = potential_of(changed, *args)

    def flat(noise):
        return torch.cat([entries(value) for value in neutra.transform_sample(noise).values()])

    for noise in torch.randn(2, len(example)):
        steps = 1e-5 * torch.eye(len(noise))
        jacobian = torch.stack([flat(noise + s) - flat(noise - s) for s in steps]) / 2e-5
        expected = log_joint(neutra.transform_sample(noise)) + jacobian.slogdet()[1]
        assert -potential(noise).item() == pytest.approx(expected.item(), abs=1e-5)
        slopes = torch.stack([potential(noise + s) - potential(noise - s) for s in steps]) / 2e-5
        gradient = torch.autograd.functional.jacobian(potential, noise)
        torch.testing.assert_close(gradient, slopes, atol=1e-4, rtol=1e-5)


def density_of(model, *args):
    return lambda values: (
        poutine.trace(poutine.condition(model, values)).get_trace(*args).log_prob_sum()
    )


def plate_first():
    with pyro.plate("rows", 3):
        z = pyro.sample("z", dist.Gamma(2.0, 1.0))
    top = pyro.sample("top", dist.LogNormal(0.0, 0.5))
    below = pyro.sample("below", dist.Uniform(0.0, top))
    with poutine.scale(scale=0.5):
        share = pyro.sample("share", dist.Beta(2.0, 3.0))
    pyro.sample("y", dist.Normal(z * share + below, 1.0).to_event(1), obs=Y)


def hierarchy():
    spread = pyro.sample("spread", dist.HalfNormal(1.0))
    with pyro.plate("rows", 3):
        z = pyro.sample("z", dist.Normal(0.0, spread))
        pyro.sample("y", dist.Poisson(z.exp()), obs=torch.tensor([0.0, 4.0, 1.0]))


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (plate_first, {"copula": "full"}),
        (plate_first, {"copula": "independent", "margins": "gaussian"}),
        (plate_first, {"copula": "low_rank", "rank": 2}),
        (hierarchy, {"copula": "conditional", "hyperparameters": ["spread"]}),
    ],
    ids=["full", "independent", "low_rank", "conditional"],
)
def test_the_potential_is_the_models_density_with_the_jacobian(model, options):
    neutra = NeuTraReparam(shaken(model, **options))
    changed = poutine.reparam(model, config=lambda _: neutra)
    assert_is_change_of_variables(neutra, changed, (), density_of(model))


def test_white_noise_becomes_a_low_rank_guides_own_distribution():
    def model():
        pyro.sample("x", dist.Normal(torch.zeros(5), 1.0).to_event(1))

    guide = shaken(model, copula="low_rank", rank=2, margins="gaussian")
    neutra = NeuTraReparam(guide)
    root = neutra.transform_sample(torch.eye(5))["x"] - neutra.transform_sample(torch.zeros(5))["x"]
    sd = root.norm(dim=0)
    torch.testing.assert_close(root.T @ root / sd / sd[:, None], guide.copula_correlation())


def test_a_simplex_and_enumerated_labels():
    def model():
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        with pyro.plate("rows", 3):
            label = pyro.sample("label", dist.Categorical(shares), infer={"enumerate": "parallel"})
            pyro.sample("y", dist.Normal(label.double(), 1.0), obs=Y)

    def log_joint(values):
        each = dist.Normal(torch.arange(3.0), 1.0).log_prob(Y[:, None]).exp() @ values["shares"]
        return each.log().sum() + torch.tensor(2.0).log()

    neutra = NeuTraReparam(shaken(model))
    assert_is_change_of_variables(neutra, neutra.reparam(model), (), log_joint, lambda v: v[:2])


def rows_of(index):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    other = pyro.sample("other", dist.Normal(mean, 1.0))
    with pyro.plate("rows", 3, subsample=index):
        z = pyro.sample("z", dist.LogNormal(mean, 1.0))
        pyro.sample("y", dist.Normal(z + other, 1.0), obs=Y[index])


def test_a_subsampled_guide_serves_all_rows_in_any_order_and_no_fewer():
    neutra = NeuTraReparam(shaken(rows_of, torch.tensor([1]), copula="low_rank", rank=1))
    changed, log_joint = neutra.reparam(rows_of), density_of(rows_of, torch.arange(3))
    with pytest.raises(ValueError, match="'rows' visits 2 of its 3 rows"):
        changed(torch.arange(2))
    assert_is_change_of_variables(neutra, changed, (torch.tensor([2, 0, 1]),), log_joint)


def test_entries_that_no_density_holds_stay_proper():
    def model():
        with pyro.plate("rows", 2):
            pyro.sample("y", dist.LogNormal(0.0, 1.0), obs=Y[:2], obs_mask=Y[:2] > 1)

    neutra = NeuTraReparam(shaken(model, margins="gaussian"))
    potential, _ = potential_of(neutra.reparam(model))
    noise = torch.randn(2, 2)
    free = neutra.transform_sample(noise)["y_unobserved"].log().square().sum(1) / 2
    assert potential(noise[0]) - potential(noise[1]) == pytest.approx(free[0] - free[1])


def counts(y):
    rate = pyro.sample("rate", dist.Gamma(0.5, 1.0))
    pyro.sample("y", dist.Poisson(rate), obs=y)


def test_nuts_finds_the_exact_posterior_from_a_wrong_guide_and_leaves_it_alone():
    torch.set_default_dtype(torch.float32)
    guide = shaken(counts, torch.tensor(4.0), margins="gaussian")
    before = {name: value.clone() for name, value in guide.state_dict().items()}
    neutra, y = NeuTraReparam(guide), torch.tensor(2.0)
    changed = pickle.loads(pickle.dumps(neutra.reparam(counts)))  # as for several chains
    mcmc = MCMC(NUTS(changed), 400, 100, disable_progbar=True)
    mcmc.run(y)
    rate = neutra.transform_sample(mcmc.get_samples(group_by_chain=True))["rate"]
    assert rate.shape == (1, 400)
    assert stats.kstest(rate[0], stats.gamma(2.5, scale=0.5).cdf).statistic < 0.1
    replayed = Predictive(changed, mcmc.get_samples(), return_sites=["rate"])(y)["rate"]
    torch.testing.assert_close(replayed.flatten(), rate[0])
    torch.testing.assert_close(guide.state_dict(), before)
    assert all(p.requires_grad and p.grad is None for p in guide.parameters())


def test_a_run_that_fails_leaves_nothing_for_the_next():
    def model(fails=False):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        assert not fails
        return a, pyro.sample("b", dist.Normal(a, 1.0))

    neutra = NeuTraReparam(shaken(model))
    changed = poutine.condition(neutra.reparam(model), {"a_shared_latent": torch.ones(2)})
    with pytest.raises(AssertionError):
        neutra.reparam(model)(True)
    torch.testing.assert_close(changed(), tuple(neutra.transform_sample(torch.ones(2)).values()))


def test_what_cannot_be_reparameterised_is_refused():
    y = torch.tensor(1.0)
    with pytest.raises(ValueError, match="must be an AutoGaussianCopulaBP"):
        NeuTraReparam(counts)
    with pytest.raises(RuntimeError, match="has not seen its model"):
        NeuTraReparam(AutoGaussianCopulaBP(counts))
    with pytest.raises(ValueError, match="guide is a mixture"):
        NeuTraReparam(shaken(counts, y, copula="mixture"))
    neutra = NeuTraReparam(shaken(hierarchy, copula="full"))
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 4\); got shape \(5, 3\)"):
        neutra.transform_sample(torch.zeros(5, 3))
    with pytest.raises(ValueError, match="'spread' is observed here"):
        neutra.reparam(poutine.condition(hierarchy, {"spread": y}))()
    with pytest.raises(ValueError, match="'z' is never reparameterised"):
        initialize_model(poutine.reparam(hierarchy, config={"spread": neutra}))
