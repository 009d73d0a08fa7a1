import pytest
import torch
from scipy import optimize, stats

from pyro_vgc.numerics.lbfgs import minimise
from pyro_vgc.numerics.random import even_normal, matched_normal
from pyro_vgc.numerics.tapes.tape import taped

pytestmark = pytest.mark.usefixtures("float64")


def test_lbfgs_finds_the_rosenbrock_minimum_beside_a_wall():
    def objective(x):
        if x[1] < -0.1:
            return torch.inf, x
        return float(optimize.rosen(x.numpy())), torch.from_numpy(optimize.rosen_der(x.numpy()))

    found = minimise(
        objective,
        torch.tensor([-1.2, 1.0]),
        precondition=lambda g: g,
        reach=torch.full((2,), 2.0),
        tolerance=1e-12,
        max_evaluations=1000,
    )
    assert found.converged
    torch.testing.assert_close(found.point, torch.ones(2), rtol=0, atol=1e-4)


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


def test_lbfgs_goes_on_where_the_gradients_change_too_little_to_square():
    def objective(x):
        return float(x[0]), torch.stack([1 + 0 * x[0], 1e-170 * x[0]])

    def precondition(gradient):
        return torch.stack([gradient[0], gradient.sum()])

    options = {"reach": torch.ones(2), "tolerance": 1e-9, "max_evaluations": 4}
    assert minimise(objective, torch.zeros(2), precondition=precondition, **options).value == -3


def test_each_row_of_even_noise_is_standard_normal():
    rows = torch.stack([even_normal(2, 2, torch.empty(0)).flatten() for _ in range(400)])
    assert min(stats.kstest(column, "norm").pvalue for column in rows.T) > 1e-3


def test_tape_replays_writes_in_place_without_python():
    calls = []

    def function(x):
        calls.append(1)
        total = torch.zeros(4)
        total[1:] += x.exp()
        return (total * torch.arange(4.0),)

    replay = taped(function, torch.randn(3), torch.randn(3))
    calls.clear()
    for x in torch.randn(3, 3):
        torch.testing.assert_close(replay(x)[0][1:], x.exp() * torch.arange(1.0, 4.0))
    assert not calls


def test_tape_refuses_a_branch_on_a_value():
    def function(x):
        return (x * 2 if x.sum() > 0 else x * 3,)

    assert taped(function, torch.ones(2), torch.ones(2)) is function
