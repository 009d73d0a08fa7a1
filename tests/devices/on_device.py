"""The guide and `fit` on a simulated device. Run by `test_devices.py`, or by name."""

import copy
import runpy
from pathlib import Path
from types import SimpleNamespace

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import init_to_median
from pyro.optim import ClippedAdam

import pyro_vgc
from pyro_vgc import AutoGaussianCopulaBP
from pyro_vgc.family.normal import widest_dtype

simulated = SimpleNamespace(**runpy.run_path(Path(__file__).with_name("simulated.py")))

# The default device, the model's, and whether the simulated one has float64.
PLACEMENTS = {
    "by_default": ("sim", "sim", False),
    "by_tensors": (None, "sim", True),
}


@pytest.fixture(params=PLACEMENTS, autouse=True)
def on(request):
    """It makes tensors on the model's device."""
    default, device, simulated.STATE.has_float64 = PLACEMENTS[request.param]
    widest_dtype.cache_clear()
    torch.set_default_device(default)
    yield lambda values: torch.as_tensor(values, device=device)
    torch.set_default_device(None)


def waves(count):
    return torch.arange(count, device="cpu").square().sin()


def assert_on(on, found):
    assert {value.device.type for value in found.values()} == {on(0).device.type}


def regression(on):
    """With known noise, so that the slope's posterior is Normal(2, 0.1), to two places."""
    x = on(waves(200) * (100 / waves(200).square().sum()).sqrt())
    zero, one, alphas = on(0.0), on(1.0), on([2.0, 3.0, 4.0])

    def model():
        slope = pyro.sample("slope", dist.Normal(zero, 10 * one))
        pyro.sample("rate", dist.Gamma(3 * one, one))
        pyro.sample("share", dist.Uniform(one, 3 * one))
        pyro.sample("shares", dist.Dirichlet(alphas))
        pyro.sample("y", dist.Normal(slope * x, one).to_event(1), obs=2 * x)

    return model


def hierarchy(on, size=40):
    y, zero, one = on(2 + 2 * waves(size)), on(0.0), on(1.0)

    def model(index=None):
        slope = pyro.sample("slope", dist.Normal(zero, 10 * one))
        spread = pyro.sample("spread", dist.HalfNormal(one))
        with pyro.plate("groups", size, subsample=index, device=y.device) as rows:
            effect = pyro.sample("effect", dist.Normal(slope, spread))
            pyro.sample("y", dist.Normal(effect, 0.5 * one), obs=y[rows])

    return model


def walk(on):
    y, one = on(2 + 0.1 * waves(40).cumsum(0)), on(1.0)

    def model():
        level = pyro.sample("level", dist.Normal(y, 10 * one).to_event(1))
        pyro.factor("steps", -50 * level.diff().square().sum())
        pyro.sample("y", dist.Normal(level, one).to_event(1), obs=y)

    return model


def clusters(on):
    y, one = on(2 + 0.5 * waves(30)), on(1.0)

    def model():
        slope = pyro.sample("slope", dist.Normal(0 * one, 10 * one))
        with pyro.plate("rows", len(y), device=y.device):
            is_near = pyro.sample(
                "near", dist.Bernoulli(0.9 * one), infer={"enumerate": "parallel"}
            )
            pyro.sample("y", dist.Normal(slope, 3 - 2 * is_near), obs=y)

    return model


def train(model, guide, steps, args_at=lambda step: (), loss=None, lr=0.02):
    """What the steps after the first waited for."""
    optimiser = ClippedAdam({"lr": lr, "lrd": 0.1 ** (1 / steps)})
    svi, args = SVI(model, guide, optimiser, loss or Trace_ELBO()), [*map(args_at, range(steps))]
    svi.step(*args[0])
    with pyro.validation_enabled(False), simulated.waits() as found:
        for own in args[1:]:
            svi.step(*own)
    return sorted(set(found))


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"start": "plain"},
        {"copula": "low_rank", "rank": 2, "init_loc_fn": init_to_median},
        {"copula": "independent", "margins": "gaussian", "entropy": "analytic"},
    ],
    ids=["default", "plain", "low rank", "mean field"],
)
def test_a_guide_trains_without_waiting_and_gives_results(options, on):
    guide = AutoGaussianCopulaBP(model := regression(on), **options)
    assert train(model, guide, 150 if "start" in options else 30) == []
    low, middle, high = guide.quantiles([0.159, 0.5, 0.841])["slope"].tolist()
    assert middle == pytest.approx(2, abs=0.05) and high - low == pytest.approx(0.2, rel=0.3)
    assert float(guide.median()["rate"]) == pytest.approx(2.67, abs=0.4)
    draws = guide.get_samples(10)
    others = {"log q": guide.log_prob(draws), "matrix": guide.copula_correlation()}
    others["cdf"] = guide.marginal("share").cdf(draws["share"])
    for found in (draws, others, guide.median(), guide.quantiles([0.5]), guide()):
        assert_on(on, found)
    assert_on(on, Predictive(model, guide=guide, num_samples=2)())
    torch.testing.assert_close(copy.deepcopy(guide).median(), guide.median())


@pytest.mark.parametrize("size", [40, 300])
def test_minibatches(size, on):
    guide = AutoGaussianCopulaBP(model := hierarchy(on, size))

    def batch(step):
        return (on(torch.randperm(size, device="cpu")[: size // 2]),)

    assert train(model, guide, 120, batch) == []
    effects = guide.median()["effect"].cpu()
    assert (effects - 2 - 2 * waves(size)).abs().mean() < 0.6  # from 2 at the start


@pytest.mark.parametrize("build", [hierarchy, walk, clusters])
def test_models_with_structure_or_discrete_sites(build, on):
    guide = AutoGaussianCopulaBP(model := build(on))
    loss = TraceEnum_ELBO(max_plate_nesting=1) if build is clusters else None
    assert train(model, guide, 60, loss=loss) == []
    assert float(next(iter(guide.median().values())).mean()) == pytest.approx(2, abs=0.4)
    assert_on(on, guide.get_samples(3) | guide.quantiles([0.5]))


def test_a_seed_is_kept_apart_and_fit_and_check_are_right(on):
    model, before = regression(on), simulated.STATE.generator.get_state()
    result = pyro_vgc.fit(model, progress=False, num_samples=1000)
    assert torch.equal(before, simulated.STATE.generator.get_state())
    assert_on(on, draws := result.get_samples())
    assert result.diagnostics.reliable and "slope" in result.summary()
    assert [float(f(draws["slope"])) for f in (torch.mean, torch.std)] == pytest.approx(
        [2, 0.1], abs=0.015
    )
    assert pyro_vgc.check(result.guide, progress=False, correction="mcmc").diagnostics.reliable
    assert result.to_arviz().posterior["slope"].size == 1000


def test_fit_on_a_hierarchy(on):
    result = pyro_vgc.fit(hierarchy(on), progress=False, num_samples=1000)
    assert result.diagnostics.reliable
    assert float(result.get_samples()["slope"].mean()) == pytest.approx(
        2 + 2 * float(waves(40).mean()), abs=0.05
    )


def test_a_skipped_gradient_is_reported_with_the_results(on):
    def model(factor):
        x = pyro.sample("x", dist.Normal(on(0.0), on(1.0)))
        pyro.factor("pull", torch.where(factor > 0, 0.0, (factor * x.abs()).sqrt()).nan_to_num())

    guide = AutoGaussianCopulaBP(model, start="plain")
    guide(on(1.0))
    with pyro.validation_enabled(False):
        SVI(model, guide, ClippedAdam({"lr": 0.02}), Trace_ELBO()).step(on(-1.0))
    with pytest.warns(RuntimeWarning, match="'x' is not finite at some steps"):
        assert guide.median()["x"].isfinite()


def test_a_guide_moves_from_the_cpu(on):
    guide = AutoGaussianCopulaBP(regression(lambda values: torch.as_tensor(values, device="cpu")))
    guide()
    guide.model = model = regression(on)
    guide.to(on(0).device)
    train(model, guide, 3)
    assert_on(on, guide.median())
    assert float(guide.median()["slope"]) == pytest.approx(2, abs=0.05)
