import pytest
import torch
from scipy import stats

from pyro_vgc.sampling.chains import Chains, Transition


def chains_of(points, rejection=0.0, white=0):
    zeros = torch.zeros(points.shape[:2])
    places = torch.arange(zeros.numel()).view_as(zeros)
    history = Transition(
        points[..., : points.shape[2] - white],
        places,
        zeros,
        zeros + 1,
        zeros + rejection,
        zeros > 0,
        zeros,
        zeros,
    )
    return Chains(history, points.flatten(0, 1)[:, points.shape[2] - white :], 0, zeros.numel())


def test_ess_is_that_of_an_autoregression():
    states = [torch.randn(50, 1)]
    for _ in range(399):
        states.append(0.6 * states[-1] + 0.8 * torch.randn(50, 1))
    chains = chains_of(torch.stack(states, 1))
    assert chains.ess.item() == pytest.approx(20_000 * 0.4 / 1.6, rel=0.15)
    assert chains.r_hat.item() < 1.02


def test_r_hat_sees_chains_that_differ_only_in_spread():
    scales = torch.tensor([1.0, 4.0]).repeat(10)[:, None, None]
    assert chains_of(scales * torch.randn(20, 200, 1)).r_hat.item() > 1.1


def test_chains_that_are_stuck_at_one_point_have_no_effective_draws():
    points = torch.stack([torch.randn(8, 500), torch.full((8, 500), 0.3)], -1)
    moving, stuck = chains_of(points).ess
    assert moving > 3000 and stuck < 20


@pytest.mark.parametrize("rejection", [0.0, 0.5])
def test_a_squeezed_tail_counts_as_cut_only_with_rejections(rejection):
    cut = torch.tensor(stats.truncnorm(-1.6, 10).rvs((100, 100)), dtype=torch.float32)
    chains = chains_of(torch.stack([torch.randn(100, 100), cut], -1), rejection)
    assert (chains.cut_tails > 0).tolist() == [False, rejection > 0]


def test_one_slow_coordinate_is_found_among_many_white_ones():
    points = torch.randn(20, 100, 500)
    points[..., 321] = 0.5 * points[..., 321] + torch.randn(20, 1)
    chains = chains_of(points, white=498)
    assert chains.ess.argmin() == chains.r_hat.argmax() == 321
    assert chains.ess[321] < 100 and chains.ess[:321].min() > 1000


@pytest.mark.parametrize("is_screened", [False, True])
def test_a_stuck_chain_shows_among_many_heavy_tails(is_screened):
    points = torch.randn(8, 500, 300)
    points[..., 17].cauchy_()
    points[0, :, 17] = 5 + points[0, :, 0] / 100
    nil = torch.zeros(8, 500)
    history = Transition(points, nil.long(), *[nil] * 6)
    chains = Chains(history, torch.zeros(1, 0), 0, 4000, is_screened)
    assert chains.r_hat.argmax() == 17 and chains.r_hat.max() > 1.05
