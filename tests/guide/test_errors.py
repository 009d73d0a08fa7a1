import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import init_to_value
from pyro.optim import SGD, Adam

from pyro_vgc import AutoGaussianCopulaBP

NAN = torch.tensor([1.0, torch.nan])


def regression(x, y):
    slope = pyro.sample("slope", dist.Normal(0.0, 1.0))
    with pyro.plate("rows", 2):
        pyro.sample("y", dist.Normal(slope * x, 1.0), obs=y)


def negative_count():
    pyro.sample(
        "n", dist.Poisson(pyro.sample("rate", dist.Gamma(1.0, 1.0))), obs=torch.tensor(-1.0)
    )


BAD_MODELS = {
    "'state' is discrete.*enumerate": lambda: pyro.sample("state", dist.Categorical(torch.ones(3))),
    "no continuous latent site": lambda: pyro.sample(
        "y", dist.Normal(0.0, 1.0), obs=torch.ones(())
    ),
    "'way'.*no bijection.*reparam": lambda: pyro.sample("way", dist.ProjectedNormal(torch.ones(3))),
    "'point' is a Delta": lambda: pyro.sample("point", dist.Delta(torch.ones(()))),
    "site 'y' contain NaN.*poutine.mask": lambda: regression(torch.ones(2), NAN),
    "site 'y' contain NaN.*any valid number": poutine.mask(
        lambda: regression(torch.ones(2), NAN), mask=~NAN.isnan()
    ),
    "site 'y' have shape.*many times": lambda: regression(torch.ones(2), torch.ones(2, 1)),
    "site 'y' is nan.*in row 1. Look for NaN": lambda: regression(NAN, torch.ones(2)),
    "site 'n' lie outside the support": negative_count,
}


@pytest.mark.parametrize("message", BAD_MODELS)
def test_bad_models(message):
    guide = AutoGaussianCopulaBP(BAD_MODELS[message])
    with pytest.raises(ValueError, match=message):
        guide()
    assert not pyro.get_param_store()
    assert torch.distributions.Distribution._validate_args


@pytest.mark.parametrize("degree", [0, -1, 2.5, True, "10", 101, None])
def test_bad_degree(degree):
    with pytest.raises(ValueError, match="degree must be an integer from 1 to 100"):
        AutoGaussianCopulaBP(regression, degree=degree)


@pytest.mark.parametrize(
    ("value", "message"), [(-1.0, "'rate'.*inside its support"), ([1.0, 2.0], "'rate'.*shape")]
)
def test_bad_initial_value(value, message):
    init = init_to_value(values={"rate": torch.tensor(value)})
    with pytest.raises(ValueError, match=message):
        AutoGaussianCopulaBP(lambda: pyro.sample("rate", dist.Gamma(1.0, 1.0)), init_loc_fn=init)()


@pytest.mark.parametrize(
    "ask",
    [
        lambda guide: guide.median(),
        lambda guide: guide.quantiles([0.5]),
        lambda guide: guide.get_samples(3),
        lambda guide: guide.copula_correlation(),
        lambda guide: guide.get_posterior(),
    ],
)
def test_results_before_the_model_is_seen(ask):
    with pytest.raises(RuntimeError, match=r"not seen its model.*guide\(\*args\)"):
        ask(AutoGaussianCopulaBP(regression))


def changing(state):
    if state.get("first", True):
        pyro.sample("x", state.get("fn", dist.Normal(0.0, 1.0)))
    pyro.sample("always", dist.Normal(0.0, 1.0))
    if state.get("late"):
        pyro.sample("late", dist.Normal(0.0, 1.0))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"late": True}, "'late' was not there.*new guide"),
        ({"first": False}, "'x' is no longer sampled"),
        (
            {"fn": dist.Normal(torch.zeros(2), 1.0).to_event(1)},
            r"'x' changed shape from \(\) to \(2,\)",
        ),
        ({"fn": dist.Gamma(1.0, 1.0)}, "'x' changed support"),
    ],
)
def test_model_that_changes(change, message, train):
    state = {}
    guide = AutoGaussianCopulaBP(changing)
    train(changing, guide, state, steps=3)
    before = guide.median()
    state.update(change)
    with pytest.raises(ValueError, match=message):
        train(changing, guide, state, steps=1)
    torch.testing.assert_close(guide.median({}), before)


def test_a_change_is_noticed_late_in_a_long_run():
    state = {}
    guide = AutoGaussianCopulaBP(changing)
    for _ in range(303):
        guide(state)
    with pytest.raises(ValueError, match="'late'"):
        guide({"late": True})
    for _ in range(303):
        guide(state)
    state["late"] = True
    with pytest.raises(ValueError, match="'late'"):
        [guide(state) for _ in range(10)]


@pytest.mark.filterwarnings("ignore:Encountered")
@pytest.mark.parametrize("poison", [torch.nan, torch.inf, 1e30])
def test_a_bad_gradient_is_skipped_aloud_and_a_run_of_them_stops(poison):
    def model(factor):
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.sample("pull", dist.Unit(factor * x, validate_args=False), obs=torch.empty(0))

    guide = AutoGaussianCopulaBP(model)
    guide(0.0)
    before = [parameter.clone() for parameter in guide.parameters()]
    svi = SVI(model, guide, Adam({"lr": 0.1}), Trace_ELBO())
    with pytest.warns(RuntimeWarning, match="site 'x' is not finite"):
        svi.step(poison)
        with pytest.raises(FloatingPointError, match="'x'.*in a row"):
            [svi.step(poison) for _ in range(30)]
    torch.testing.assert_close(list(guide.parameters()), before)


def test_diverged_parameters_are_reported():
    def model(mean):
        pyro.sample("x", dist.Normal(mean, 1.0))

    guide = AutoGaussianCopulaBP(model)
    guide(0.0)
    svi = SVI(model, guide, SGD({"lr": 1e3}), Trace_ELBO())
    svi.step(5.0)
    with pytest.raises(FloatingPointError, match="'x' have diverged.*learning rate"):
        svi.step(5.0)
    with pytest.raises(FloatingPointError, match="'x' have diverged"):
        guide.median()
