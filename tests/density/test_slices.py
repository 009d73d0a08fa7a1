import numpy as np
import pytest
import torch
from scipy import stats

from pyro_vgc.density.slices import Region, is_closed, is_separable, second_peaks, tabulate
from pyro_vgc.density.target import Target

pytestmark = pytest.mark.usefixtures("float64")


def slices_of(density):
    region = Region(torch.zeros(1), torch.ones(1), torch.randn(15, 1))
    return tabulate(Target(density), torch.ones(1, 1), torch.ones(1), region, torch.arange(1))


def test_a_table_resolves_a_spike_and_reaches_a_far_slab():
    parts = torch.distributions.Normal(torch.tensor([0.0, 30.0]), torch.tensor([0.002, 20.0]))
    table = slices_of(lambda x: parts.log_prob(x).logsumexp(1))
    points, log_q = table.transport(scores := torch.linspace(-3, 3, 61)[:, None])
    levels = parts.cdf(points).mean(1)
    np.testing.assert_allclose(levels, stats.norm.cdf(scores[:, 0]), atol=0.02)
    np.testing.assert_allclose(log_q, parts.log_prob(points).logsumexp(1) - np.log(2), atol=0.1)
    assert is_closed(table) and second_peaks(table, torch.zeros(1))[0] == pytest.approx(30, abs=3)


def test_a_table_of_an_improper_density_is_open():
    assert not is_closed(slices_of(lambda x: (1e-6 + (-x[:, 0].square()).exp()).log()))


def test_one_link_among_many_coordinates_is_seen():
    points = torch.randn(2, 50)
    assert is_separable(Target(lambda x: -x.cosh().sum(1)), points) == (True, False)
    assert not is_separable(Target(lambda x: 0.01 * x[:, 3] * x[:, 40] - x.cosh().sum(1)), points)[
        0
    ]
