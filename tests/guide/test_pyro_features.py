"""The behaviours that Pyro expects of every autoguide, each against an exact answer."""

import io

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import (
    JitTrace_ELBO,
    Predictive,
    RenyiELBO,
    Trace_ELBO,
    TraceEnum_ELBO,
    TraceGraph_ELBO,
    TraceMeanField_ELBO,
    config_enumerate,
)
from pyro.infer.autoguide import AutoDelta, AutoGuide, AutoGuideList, AutoNormal, init_to_value
from pyro.infer.reparam import LocScaleReparam
from pyro.nn import PyroModule, PyroSample
from scipy import stats

from pyro_vgc import AutoGaussianCopulaBP

Y = torch.tensor([1.0, 2.0, 3.0])
POSTERIOR = (1.5, 0.5)  # of `mean` below


def conjugate(y=Y):
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    pyro.sample("spare", dist.LogNormal(0.0, 0.5))
    with pyro.plate("rows", 3, dim=-1):
        return pyro.sample("y", dist.Normal(mean, 1.0), obs=y)


def assert_normal(draws, mean, sd, tolerance=0.08):
    np.testing.assert_allclose(draws.mean(0), mean, atol=tolerance * np.max(sd))
    np.testing.assert_allclose(draws.std(0), sd, rtol=tolerance)


def poor_start(model, **options):
    values = {"mean": torch.tensor(0.5), "spare": torch.tensor(2.0)}
    return AutoGaussianCopulaBP(
        model, init_loc_fn=init_to_value(values=values), init_scale=0.2, **options
    )


@pytest.mark.filterwarnings("ignore:`torch.jit.trace.*deprecated")
@pytest.mark.parametrize(
    "elbo",
    [Trace_ELBO, JitTrace_ELBO, TraceGraph_ELBO, TraceMeanField_ELBO, TraceEnum_ELBO, RenyiELBO],
)
def test_every_loss_reaches_the_posterior(elbo, train):
    loss = elbo(
        num_particles=64,
        vectorize_particles=True,
        max_plate_nesting=1,
        strict_enumeration_warning=False,
    )
    loss.ignore_jit_warnings = True
    if elbo is RenyiELBO:
        loss.alpha = 0.8
    guide = poor_start(conjugate)
    assert isinstance(guide, AutoGuide)
    losses = train(conjugate, guide, Y, elbo=loss, lr=0.1, steps=200)
    draws = guide.get_samples(4000)
    assert_normal(draws["mean"], *POSTERIOR)
    assert_normal(draws["spare"].log(), 0.0, 0.5)
    evidence = stats.multivariate_normal(np.zeros(3), 1 + np.eye(3)).logpdf(Y)
    assert np.mean(losses[-30:]) == pytest.approx(-evidence, abs=0.03)


def test_renyi_gradient_is_the_derivative_of_its_loss(float64):
    guide, elbo = poor_start(conjugate), RenyiELBO(num_particles=5)
    guide()

    def seeded(function):
        pyro.set_rng_seed(1)
        return function(conjugate, guide)

    seeded(elbo.loss_and_grads)
    for parameter in guide.parameters():
        parameter.data.view(-1)[0] += 1e-6
        above = seeded(elbo.loss)
        parameter.data.view(-1)[0] -= 1e-6
        slope = (above - seeded(elbo.loss)) / 1e-6
        assert parameter.grad.view(-1)[0] == pytest.approx(slope, rel=1e-3, abs=1e-5)


def nested():
    top = pyro.sample("top", dist.HalfNormal(1.0))
    pyro.sample("nothing", dist.Normal(torch.zeros(0), 1.0).to_event(1))
    with pyro.plate("outer", 2, dim=-1):
        pyro.sample("a.b/c", dist.Dirichlet(torch.ones(4)))
        with pyro.plate("inner", 3, dim=-2):
            pyro.sample("cell", dist.Uniform(0.0, top[..., None] + torch.ones(5)).to_event(1))
    for i in pyro.plate("sequence", 2):
        pyro.sample(f"step_{i}", dist.Normal(float(i), 1.0))
    with pyro.plate("alone", 4, dim=-2):
        pyro.sample("matrix", dist.Normal(torch.zeros(2, 3), 1.0).to_event(2))


SHAPES = {
    "top": (),
    "nothing": (0,),
    "a.b/c": (2, 4),
    "cell": (3, 2, 5),
    "step_0": (),
    "step_1": (),
    "matrix": (4, 1, 2, 3),
}


@pytest.mark.parametrize(
    "options", [{}, {"copula": "low_rank", "rank": 2}, {"copula": "independent"}], ids=str
)
def test_shapes(options, train):
    guide = AutoGaussianCopulaBP(nested, **options)
    train(nested, guide, steps=2)
    train(nested, guide, steps=2, elbo=Trace_ELBO(num_particles=7, vectorize_particles=True))
    results = {(): guide.median(), (2,): guide.quantiles([0.1, 0.9]), (6,): guide.get_samples(6)}
    for lead, values in (*results.items(), ((), guide())):
        assert {name: value.shape for name, value in values.items()} == {
            n: lead + s for n, s in SHAPES.items()
        }
    assert guide.median()["step_1"] == pytest.approx(1, abs=0.1)
    serial = np.mean([Trace_ELBO().loss(nested, guide) for _ in range(60)])
    together = Trace_ELBO(num_particles=500, vectorize_particles=True).loss(nested, guide)
    assert together == pytest.approx(serial, abs=0.6)


@pytest.mark.parametrize("parallel", [False, True])
def test_predictive(parallel):
    def model(y):
        new = conjugate(y)
        if y is None:
            pyro.sample("only_in_prediction", dist.Normal(0.0, 1.0))
        return new

    guide = AutoGaussianCopulaBP(model)
    guide(Y)
    draws = Predictive(model, guide=guide, num_samples=500, parallel=parallel)(None)
    assert_normal(draws["y"].reshape(500, 3), 1.5, 1.25**0.5, tolerance=0.15)


def test_a_plate_of_draws_needs_no_broadcasting_model():
    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("bounded", dist.Uniform(0.0, beta.dot(beta).exp()))

    with pyro.plate("draws", 50, dim=-1):
        draws = AutoGaussianCopulaBP(model)()
    assert (draws["bounded"] < draws["beta"].square().sum(-1).exp()).all()


def test_enumerated_sites_are_left_to_the_loss(train):
    @config_enumerate
    def model():
        weight = pyro.sample("weight", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", 8):
            state = pyro.sample("state", dist.Bernoulli(weight))
            pyro.deterministic("centre", 20 * state, event_dim=0)
            pyro.sample("y", dist.Normal(20 * state, 1.0), obs=20.0 * (torch.arange(8) < 6))

    guide = AutoGaussianCopulaBP(model)
    train(model, guide, elbo=TraceEnum_ELBO(max_plate_nesting=1), steps=200)
    draws = guide.get_samples(4000)
    assert list(draws) == ["weight"]
    assert_normal(draws["weight"], stats.beta(7, 3).mean(), stats.beta(7, 3).std())


@pytest.mark.parametrize("other", [AutoGaussianCopulaBP, AutoNormal, AutoDelta])
@pytest.mark.parametrize("block", [{"expose": ["mean"]}, {"hide": ["spare"]}], ids=str)
def test_in_a_guide_list(other, block, train):
    guide = AutoGuideList(conjugate)
    guide.append(AutoGaussianCopulaBP(poutine.block(conjugate, **block)))
    guide.append(other(poutine.block(conjugate, expose=["spare"])))
    train(conjugate, guide, steps=30, lr=0.005)
    assert guide.median().keys() == {"mean", "spare"}
    assert_normal(guide[0].get_samples(4000)["mean"], *POSTERIOR)


def test_support_that_depends_on_another_guides_site_is_refused():
    def model():
        pyro.sample("x", dist.Uniform(0.0, pyro.sample("a", dist.Gamma(2.0, 1.0))))

    with pytest.raises(ValueError, match="'x' depends on a hidden"):
        AutoGaussianCopulaBP(poutine.block(model, hide=["a"]))()


def masked():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 3), poutine.mask(mask=torch.tensor([True, False, True])):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y)


def partly_observed():
    mean = pyro.sample("mean", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 3):
        pyro.sample("y", dist.Normal(mean, 1.0), obs=Y, obs_mask=torch.tensor([True, False, True]))


HANDLED = {
    "condition": (poutine.condition(lambda: conjugate(None), {"y": Y}), POSTERIOR),
    "scale": (poutine.scale(conjugate, scale=4.0), (1.5, 0.25)),
    "mask": (masked, (4 / 3, 3**-0.5)),
    "obs_mask": (partly_observed, (4 / 3, 3**-0.5)),
    "block": (poutine.block(conjugate, hide=["y"]), (0.0, 1.0)),
    "reparam": (poutine.reparam(conjugate, {"mean": LocScaleReparam(0.0)}), POSTERIOR),
}


@pytest.mark.parametrize("case", HANDLED)
def test_handlers_around_the_model(case, train):
    model, exact = HANDLED[case]
    guide = AutoGaussianCopulaBP(model)
    for steps in (1, 100):
        train(model, guide, steps=steps)
        assert_normal(guide.get_samples(4000)["mean"], *exact)


class Line(PyroModule):
    def __init__(self):
        super().__init__()
        self.layer = PyroModule[torch.nn.Linear](1, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 1]).to_event(2))

    def forward(self, x, y):
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(self.mean, 1.0), obs=y)

    def __call__(self, x, y):
        with self._pyro_context:
            self.mean = self.layer(x)[:, 0]
            return super().__call__(x, y)


@pytest.mark.parametrize("local", [False, True])
def test_module_with_samples_and_parameters(local):
    x = torch.tensor([[-1.0], [0.0], [1.0]])
    with pyro.settings.context(module_local_params=local):
        model = Line()
        guide = AutoGaussianCopulaBP(model)
        loss = Trace_ELBO()(model, guide) if local else None
        step = (
            (lambda: loss(x, Y))
            if local
            else lambda: Trace_ELBO().differentiable_loss(model, guide, x, Y)
        )
        step()
        optimiser = torch.optim.Adam([*model.parameters(), *guide.parameters()], lr=0.03)
        for _ in range(250):
            optimiser.zero_grad()
            step().backward()
            optimiser.step()
        assert bool(pyro.get_param_store()) != local
    assert model.layer.bias.item() == pytest.approx(2, abs=0.02)
    assert_normal(guide.get_samples(4000)["layer.weight"], 2 / 3, 3**-0.5, tolerance=0.12)


def test_support_that_follows_a_parameter(train):
    def model():
        top = pyro.param("top", torch.tensor(1.0), constraint=dist.constraints.positive)
        pyro.sample(
            "y",
            dist.Normal(pyro.sample("x", dist.Uniform(top - 1, top)), 1.0),
            obs=torch.tensor(3.0),
        )

    guide = AutoGaussianCopulaBP(model)
    train(model, guide, lr=0.05)
    assert pyro.param("top").item() == pytest.approx(3.5, abs=0.15)
    assert guide.median()["x"] == pytest.approx(3, abs=0.15)


def test_replaying_a_trace_repeats_its_values_and_density(float64):
    guide = AutoGaussianCopulaBP(conjugate)
    first = poutine.trace(guide).get_trace()
    second = poutine.trace(poutine.replay(guide, first)).get_trace()
    torch.testing.assert_close(second.log_prob_sum(), first.log_prob_sum())
    assert guide.call()[0].shape == ()
    torch.save(guide, io.BytesIO())


@pytest.mark.parametrize("elbo", [Trace_ELBO, TraceEnum_ELBO])
def test_the_gradient_vanishes_at_the_posterior_with_nothing_to_enumerate(elbo, started):
    guide = started(conjugate, margins="gaussian")
    elbo(max_plate_nesting=1, strict_enumeration_warning=False).loss_and_grads(conjugate, guide)
    assert max(float(own.grad.abs().max()) for own in guide.parameters()) < 0.01
