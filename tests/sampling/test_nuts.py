import numpy as np
import pytest
import torch
from scipy import stats

from pyro_vgc.density.target import Target
from pyro_vgc.sampling.checks import poor_chains
from pyro_vgc.sampling.metric import Metric
from pyro_vgc.sampling.nuts import Nuts
from pyro_vgc.sampling.nuts_warmup import warm_up_nuts
from pyro_vgc.sampling.run import run_chains

pytestmark = pytest.mark.usefixtures("float64")


def test_steps_that_are_often_halved_leave_a_funnel_as_it_is():
    """Exact draws stay exact, though one step size cannot suit both the neck and the mouth."""
    target = Target(lambda x: -(x[:, 0] ** 2 / 4 + (x[:, 1] / x[:, 0].exp()) ** 2) / 2 - x[:, 0])
    log_scale = 2 * torch.randn(2000)
    points = torch.stack([log_scale, log_scale.exp() * torch.randn(2000)], 1)
    kernel = Nuts(target, Metric.diagonal(np.zeros(2), np.ones(2)), 1.0, max_depth=4)
    run, _ = kernel.run(points, 8)
    log_scale, x = run.points[:, -1].T
    assert run.acceptance.mean() < 0.7 and np.corrcoef(log_scale, points[:, 0])[0, 1] < 0.7
    assert stats.kstest(log_scale / 2, "norm").pvalue > 0.01
    assert stats.kstest(x / np.exp(log_scale), "norm").pvalue > 0.01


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
def test_warm_up_and_chains_find(log_density, law):
    sampler = warm_up_nuts(Target(log_density), torch.rand(16, 2), torch.ones(2))
    *_, (_, chains) = run_chains(sampler, wanted_ess=1200, wanted_draws=3000)
    assert poor_chains(chains) is None
    assert stats.kstest(chains.history.point[..., 0].flatten(), law.cdf).statistic < 0.04
