import pytest
import torch
from scipy import stats

from pyro_vgc.randomness import even_normal, matched_normal

pytestmark = pytest.mark.usefixtures("float64")


def test_matched_noise_has_exact_moments():
    noise = matched_normal(64, 5, torch.empty(0))
    torch.testing.assert_close(noise.mean(0), torch.zeros(5))
    torch.testing.assert_close(noise.T @ noise / 64, torch.eye(5))


def test_even_noise_has_one_point_in_each_cell_and_integrates_as_well_as_scipys():
    levels = [stats.norm.cdf(even_normal(256, 6, torch.empty(0))) for _ in range(10)]
    assert all(sorted(column) == [*range(256)] for column in (256 * levels[0]).astype(int).T)
    peers = [stats.qmc.Sobol(6, seed=seed).random(256) for seed in range(10)]
    own, peer = (sum(map(stats.qmc.discrepancy, each)) for each in (levels, peers))
    assert own < 1.2 * peer


def test_each_row_of_even_noise_is_standard_normal():
    rows = torch.stack([even_normal(2, 2, torch.empty(0)).flatten() for _ in range(400)])
    assert min(stats.kstest(column, "norm").pvalue for column in rows.T) > 1e-3
