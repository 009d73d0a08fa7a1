"""Both forms of the kernel: coroutines on a tape, and C on a compiled density."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from pyro_vgc.density.native.compiler import has_compiler
from pyro_vgc.density.target import Target
from pyro_vgc.sampling.checks import poor_chains
from pyro_vgc.sampling.flows import Flows
from pyro_vgc.sampling.metric import Metric
from pyro_vgc.sampling.native_nuts import NativeNuts, best_nuts
from pyro_vgc.sampling.nuts_warmup import warm_up_nuts
from pyro_vgc.sampling.run import run_chains

pytestmark = pytest.mark.usefixtures("float64")
needs_compiler = pytest.mark.skipif(not has_compiler(), reason="there is no C compiler")


@pytest.fixture(params=["taped", pytest.param("compiled", marks=needs_compiler)])
def kernel_of(request, monkeypatch):
    if request.param == "taped":
        monkeypatch.setenv("CC", "false")

    def make(log_density, points):
        kernel = best_nuts(Target(log_density), points, 16)
        assert isinstance(kernel, NativeNuts) == (request.param == "compiled")
        return kernel

    return make


def funnel(x):
    return -(x[:, 0] ** 2 / 4 + (x[:, 1] / x[:, 0].exp()) ** 2) / 2 - x[:, 0]


def funnel_draws(count):
    log_scale = 2 * torch.randn(count)
    return torch.stack([log_scale, log_scale.exp() * torch.randn(count)], 1)


def assert_is_funnel(points):
    log_scale, x = points.T
    assert stats.kstest(log_scale / 2, "norm").pvalue > 0.01
    assert stats.kstest(x / np.exp(log_scale), "norm").pvalue > 0.01


TILTED = Metric(np.ones(2), np.array([0.9, 1.2]), np.array([[0.6, 0.8]]), np.array([1.5]))


def test_steps_that_are_often_halved_leave_a_funnel_as_it_is(kernel_of):
    """Exact draws stay exact, though one step size cannot suit both the neck and the mouth."""
    points = funnel_draws(2000)
    run, _ = replace(kernel_of(funnel, points), metric=TILTED, max_depth=4).run(points, 8)
    assert run.acceptance.mean() < 0.7
    assert np.corrcoef(run.points[:, -1, 0], points[:, 0])[0, 1] < 0.7
    assert_is_funnel(run.points[:, -1])


def test_a_flow_that_is_not_quite_right_leaves_it_too_and_carries_the_scale(kernel_of):
    points = funnel_draws(2000)
    flows = Flows(np.array([[0.0, 0.8]]), np.array([[1.0, 0.001]]), np.array([0]))
    still = replace(kernel_of(funnel, points), metric=TILTED, max_depth=1, step_size=1e-6)
    run, _ = replace(still, flows=flows).run(points, 6)
    assert abs(np.corrcoef(run.points[:, -1, 0], points[:, 0])[0, 1]) < 0.4
    assert_is_funnel(run.points[:, -1])
    ends = torch.tensor(run.points[:, -1])
    values, gradients = Target(funnel).value_and_gradient(ends)
    np.testing.assert_allclose(run.log_p[:, -1], values, rtol=1e-6)
    np.testing.assert_allclose(run.gradients[:, -1], gradients, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("log_density", "law"),
    [
        (lambda x: -(x - 40).abs().sum(1) / 0.01, stats.laplace(40, 0.01)),
        (
            lambda x: torch.where((x > -1).all(1), -(x**2).sum(1) / 2, -torch.inf),
            stats.truncnorm(-1, np.inf),
        ),
    ],
    ids=["a distant, narrow kink", "a wall"],
)
@torch.no_grad()
def test_warm_up_and_chains_find(kernel_of, log_density, law):
    points = torch.rand(16, 2)
    sampler = warm_up_nuts(kernel_of(log_density, points), points, torch.ones(2))
    *_, (_, chains) = run_chains(sampler, wanted_ess=1200, wanted_draws=3000)
    assert poor_chains(chains) is None
    assert stats.kstest(chains.history.point[..., 0].flatten(), law.cdf).statistic < 0.04


@needs_compiler
def test_threads_change_no_draw():
    points, runs = funnel_draws(4), []
    kernel = replace(best_nuts(Target(funnel), points, 4), metric=TILTED)
    for threads in (1, 3):
        torch.manual_seed(1)
        runs.append(replace(kernel, threads=threads).run(points, 20)[0].points)
    np.testing.assert_array_equal(*runs)


@needs_compiler
def test_a_compiled_density_that_differs_is_not_used(monkeypatch):
    from pyro_vgc.density.native.pointwise import FORMULAS

    monkeypatch.setitem(FORMULAS, "exp", "exp(1.001 * {self})")
    assert not isinstance(best_nuts(Target(funnel), funnel_draws(8), 8), NativeNuts)


def test_a_compiler_that_fails_leaves_the_tape(monkeypatch):
    monkeypatch.setenv("CC", "true")  # it ends well, and builds nothing
    assert "compiler failed" in best_nuts(Target(funnel), funnel_draws(8), 8).why_taped


@needs_compiler
def test_long_trajectories_can_be_interrupted():
    """Unless they were, these would take about an hour."""
    points = torch.zeros(2, 2)
    kernel = replace(best_nuts(Target(funnel), points, 2), metric=TILTED, step_size=1e-9)

    def interrupt():
        raise KeyboardInterrupt

    kernel.target.budget.on_spend = interrupt
    with pytest.raises(KeyboardInterrupt):
        replace(kernel, max_depth=15).run(points, 300_000)
