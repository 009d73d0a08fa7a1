import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import Predictive
from pyro.infer.reparam import LocScaleReparam
from scipy import stats
from torch.distributions import Transform, constraints

from pyro_vgc import fit

Y = torch.tensor([1.5, -0.5, 2.5, 0.5])


def conditional(covariance, y, noise=1.0):
    """The moments of a Gaussian vector, of which the first elements are seen with noise."""
    n = len(y)
    gain = covariance[:, :n] @ np.linalg.inv(covariance[:n, :n] + noise * np.eye(n))
    return gain @ y.numpy(), covariance - gain @ covariance[:n]


def assert_moments(draws, mean, covariance):
    scale = np.sqrt(np.diag(covariance))
    draws = (draws.reshape(len(draws), -1).numpy() - mean) / scale
    np.testing.assert_allclose(draws.mean(0), 0, atol=0.06)
    np.testing.assert_allclose(np.cov(draws.T), covariance / np.outer(scale, scale), atol=0.09)


def groups(size, y=None, rows=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    with pyro.plate("groups", size, subsample=rows):
        theta = pyro.sample("theta", dist.Normal(mu, 1.0))
        pyro.sample("y", dist.Normal(theta, 1.0), obs=y)


@pytest.mark.parametrize("is_centred", [True, False])
def test_new_groups_alone_beside_the_old_and_in_any_order(is_centred):
    model = groups if is_centred else poutine.reparam(groups, {"theta": LocScaleReparam(0.0)})
    result = fit(model, 4, Y, progress=False)
    mean, covariance = conditional(4 + np.eye(6), Y)
    covariance += np.eye(6)
    assert_moments(result.predict(2, redraw=["theta"])["y"], mean[4:], covariance[4:, 4:])
    assert_moments(result.predict(6, extend=["theta"])["y"], mean, covariance)
    rows = [5, 2, 0]
    found = result.predict(6, None, torch.tensor(rows), extend="theta")["y"]
    assert_moments(found, mean[rows], covariance[np.ix_(rows, rows)])
    assert_moments(result.predict(2, extend=["theta"])["y"], mean[:2], covariance[:2, :2])


def test_bad_requests_name_the_site_and_the_remedy():
    result = fit(groups, 4, Y, progress=False)
    for size in (1, 5):
        with pytest.raises(ValueError, match=r"'theta'.*redraw=\['theta'\].*extend=\['theta'\]"):
            result.predict(size)
    for options, message in [
        ({"redraw": ["thetas"]}, "no site 'thetas'"),
        ({"extend": ["y"]}, "'y', which is observed"),
        ({"redraw": ["theta"], "extend": ["theta"]}, "both"),
        ({"redraw": 3}, "redraw must be a list"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.predict(4, **options)


class RunningSum(Transform):
    domain = codomain = constraints.real_vector
    bijective = True

    def __init__(self, is_backwards=False):
        super().__init__()
        self.flip = (lambda x: x.flip(-1)) if is_backwards else (lambda x: x)

    def _call(self, x):
        return self.flip(self.flip(x).cumsum(-1))

    def _inverse(self, y):
        return self.flip(self.flip(y).diff(prepend=0 * y[..., :1]))

    def log_abs_det_jacobian(self, x, y):
        return 0 * x[..., 0]


def steps(n):
    return dist.Normal(0.0, 1.0).expand([n]).to_event(1)


def walk_covariance(n):
    return 1.0 + torch.minimum(torch.arange(n)[:, None], torch.arange(n))


def hidden_walk(n):
    tiny, one = (dist.Normal(torch.zeros(1), s).to_event(1) for s in (1e-2, 1.0))
    return dist.GaussianHMM(tiny, torch.eye(1), one, torch.eye(1), tiny, duration=n)


WALKS = {
    "steps": lambda n: pyro.sample("x", steps(n)).cumsum(-1),
    "normal": lambda n: pyro.sample(
        "x", dist.MultivariateNormal(torch.zeros(n), walk_covariance(n))
    ),
    "transformed": lambda n: pyro.sample("x", dist.TransformedDistribution(steps(n), RunningSum())),
    "hmm": lambda n: pyro.sample("x", hidden_walk(n))[:, 0],
}


@pytest.mark.parametrize("walk", WALKS)
def test_a_forecast_continues_the_series_however_it_is_written(walk, float64):
    def model(n, y=None):
        pyro.sample("y", dist.Normal(WALKS[walk](n), 1.0).to_event(1), obs=y)

    mean, covariance = conditional(walk_covariance(7).numpy(), Y)
    found = fit(model, 4, Y.double(), progress=False).predict(7, extend=["x"])["y"]
    assert_moments(found, mean, covariance + np.eye(7))


def test_a_students_further_elements_keep_its_joint_law():
    def model(n):
        root = torch.linalg.cholesky(walk_covariance(n))
        pyro.sample("x", dist.MultivariateStudentT(6.0, torch.zeros(n), root))

    x = fit(model, 2, progress=False).predict(3, extend=["x"])["x"]
    moves = x.diff(prepend=torch.zeros(len(x), 1))
    scale = ((6 + moves[:, :2].square().sum(1)) / 8).sqrt()
    assert stats.kstest(moves[:, 2] / scale, stats.t(8).cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (lambda n: dist.Dirichlet(torch.ones(n)), "'x' cannot be extended"),
        (lambda n: dist.TransformedDistribution(steps(n), RunningSum(True)), "'x' cannot be ext"),
        (lambda n: dist.ImproperUniform(constraints.real, (), (n,)), "'x' has a flat prior"),
        (lambda n: steps(n).mask(False), "'x' has a flat prior"),
    ],
)
def test_a_site_that_cannot_be_extended_is_refused(prior, message):
    def model(n):
        pyro.sample("y", dist.Normal(pyro.sample("x", prior(n)), 1.0).to_event(1), obs=Y[:n])

    with pytest.raises(ValueError, match=message):
        fit(model, 3, progress=False, num_samples=10).predict(4, extend=["x"])


def test_a_process_kept_at_other_inputs_is_named():
    def model(x):
        kernel = (-(x[:, None] - x).abs()).exp()
        pyro.sample("f", dist.MultivariateNormal(0 * x, kernel))

    result = fit(model, torch.tensor([0.0, 1.0]), progress=False, num_samples=10)
    result.predict(torch.tensor([0.0, 1.0, 0.5]), extend=["f"])
    for x, options in [([0.0, 0.5, 1.0], {"extend": ["f"]}), ([0.0, 0.1], {})]:
        with pytest.warns(UserWarning, match="'f' keeps its fitted elements"):
            result.predict(torch.tensor(x), **options)


def test_a_factor_that_new_draws_ignore_is_named():
    def model(n):
        pyro.factor("smooth", -pyro.sample("x", steps(n)).diff().square().sum())

    with pytest.warns(UserWarning, match="factor 'smooth' depends on new draws of"):
        fit(model, 3, progress=False).predict(4, extend=["x"], num_samples=5)


def gappy(x, y, seen):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Normal(slope * x, 1.0), obs=y, obs_mask=seen)


@pytest.mark.parametrize(
    ("x", "seen"),
    [
        ([1.0, 1, 1, 1], [True, False, True, True]),
        ([1.0, 5, 1, 1], [True, False, True, True]),
        ([3.0, 4, 5, 6], [False] * 4),
        ([3.0], [False]),
        ([1.0, 1, 1, 1, 4, 5], [True, False, True, True, False, False]),
    ],
)
def test_obs_mask_predicts_the_gaps_at_any_size_and_any_inputs(x, seen):
    result = fit(gappy, torch.ones(4), Y, torch.tensor([True, False, True, True]), progress=False)
    x, seen = torch.tensor(x), torch.tensor(seen)
    y = torch.cat([Y, Y])[: len(x)]
    found = result.predict(x, y, seen)["y"].reshape(4000, -1)
    assert (found[:, seen] == y[seen]).all()
    gaps = x[~seen].numpy()
    assert_moments(found[:, ~seen], 4.5 / 4 * gaps, np.outer(gaps, gaps) / 4 + np.eye(len(gaps)))


def test_an_imputed_input_is_kept_for_its_own_row_alone():
    def model(x, seen, y=None):
        with pyro.plate("rows", len(x)):
            x = pyro.sample("x", dist.Normal(0.0, 1.0), obs=x, obs_mask=seen)
            pyro.sample("y", dist.Normal(x, 1.0), obs=y)

    x, seen = torch.tensor([1.0, 0.0, 0.0]), torch.tensor([True, False, False])
    result = fit(model, x[:2], seen[:2], torch.tensor([0.0, 4.0]), progress=False)
    longer = result.predict(x, seen)["x"].reshape(4000, 3)[:, 1:]
    assert_moments(longer, np.array([2.0, 0.0]), np.diag([0.5, 1.0]))
    assert_moments(result.predict(-x, seen)["x"].reshape(4000, 3)[:, 1:], 0.0, np.eye(2))


def test_sites_and_shapes_are_those_of_predictive():
    def model(y):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        pyro.deterministic("pair", mu * torch.ones(2))
        pyro.factor("penalty", -mu.square())
        with pyro.plate("rows", 4, dim=-2):
            pyro.deterministic("mean", mu * torch.ones(4, 1), event_dim=0)
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)
        if poutine.get_mask() is False:
            pyro.sample("extra", dist.Dirichlet(torch.ones(3)))

    result = fit(model, Y[:, None], progress=False)
    for y in (None, Y[:, None]):
        theirs = Predictive(model, result.get_samples(7, deterministic=False))(y)
        ours = result.predict(y, num_samples=7)
        assert {n: v.shape for n, v in ours.items()} == {n: v.shape for n, v in theirs.items()}
        assert torch.equal(ours["pair"], theirs["pair"])
    ours["y"].zero_()
    assert Y[0] == 1.5


class FromNumPy(dist.Normal):
    def sample(self, sample_shape=()):
        return self.loc + self.generator.normal()

    generator = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("likelihood", "exact"),
    [
        (lambda: dist.Exponential(2.0), stats.expon(scale=0.5)),
        (lambda: dist.Gamma(2.0, 1.0), stats.gamma(2)),
        (lambda: dist.Beta(2.0, 3.0), stats.beta(2, 3)),
        (lambda: dist.StudentT(4.0), stats.t(4)),
        (lambda: dist.VonMises(0.0, 2.0), stats.vonmises(2)),
        (lambda: dist.Binomial(10**5, 0.5), stats.binom(10**5, 0.5)),
        (lambda: dist.GammaPoisson(3.0, 1e-3), stats.nbinom(3, 1e-3 / 1.001)),
        (lambda: FromNumPy(0.0, 1.0), stats.norm()),
    ],
)
def test_each_draw_has_noise_of_its_own_even_under_a_seed(likelihood, exact):
    def model(predicts):
        pyro.sample("x", dist.Normal(0.0, 1.0))
        if predicts:
            pyro.sample("y", likelihood())

    result = fit(poutine.seed(model, rng_seed=1), False, progress=False, num_samples=500)
    assert stats.kstest(result.predict(True)["y"], exact.cdf).pvalue > 0.001


def test_a_parameter_that_new_inputs_put_out_of_range_is_named():
    def model(x, y=None):
        slope = pyro.sample("slope", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Laplace(0.0, 1 + slope * x), obs=y)

    result = fit(model, torch.tensor(1.0), torch.tensor(1.0), progress=False)
    with pytest.raises(ValueError, match="scale of the Laplace distribution at site 'y'"):
        result.predict(torch.tensor(-0.5))
