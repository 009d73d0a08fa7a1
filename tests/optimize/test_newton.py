import numpy as np
import pytest
import torch
from scipy import optimize
from torch.distributions import MultivariateNormal, Normal

from pyro_vgc.density.target import Target
from pyro_vgc.optimize.newton import covariance_factor, newton_modes

pytestmark = pytest.mark.usefixtures("float64")


def test_all_starts_end_at_a_gaussian_whatever_its_units():
    units = torch.tensor([1e-6, 1.0, 1e6])
    law = MultivariateNormal(torch.tensor([3.0, -20.0, 7.0]), 0.9 + 0.1 * torch.eye(3))
    target = Target(lambda x: law.log_prob(x / units))
    (mode,) = newton_modes(target, torch.randn(5, 3), torch.ones(3))
    assert mode.converged
    torch.testing.assert_close(mode.gaussian.loc / units, law.loc)
    torch.testing.assert_close(mode.gaussian.root / units[:, None], law.scale_tril)


@pytest.mark.parametrize("is_taped", [False, True])
def test_it_follows_rosenbrocks_valley(is_taped):
    target = Target(lambda x: -100 * (100 * (x[:, 1] - x[:, 0] ** 2) ** 2 + (1 - x[:, 0]) ** 2))
    if is_taped:
        target.record(torch.zeros(2))
    (mode,) = newton_modes(target, torch.tensor([[-1.2, 1.0]]), torch.ones(2))
    loc, root = mode.gaussian
    assert mode.converged and loc.tolist() == pytest.approx([1, 1], abs=0.01)
    np.testing.assert_allclose(
        (root @ root.T).inverse(), 100 * optimize.rosen_hess(loc.numpy()), rtol=0.03
    )


@pytest.mark.parametrize("start", [-200.0, 200.0], ids=["slope", "wall"])
def test_it_arrives_from_where_newtons_own_step_is_of_no_use(start):
    target = Target(lambda x: (5 * x - x.exp())[:, 0])
    (mode,) = newton_modes(target, torch.tensor([[start]]), torch.ones(1))
    assert mode.converged and mode.gaussian.loc.item() == pytest.approx(np.log(5), abs=0.01)


def test_modes_come_once_each_and_highest_first_with_their_masses():
    parts = Normal(torch.tensor([-4.0, 4.0]), torch.tensor([1.0, 0.1]), validate_args=False)
    target = Target(lambda x: (parts.log_prob(x) + torch.tensor([0.8, 0.2]).log()).logsumexp(1))
    starts = torch.tensor([[-6.0], [torch.nan], [-1.0], [3.8], [4.3]])
    modes = newton_modes(target, starts, torch.full((1,), 0.1))
    assert [mode.gaussian.loc.item() for mode in modes] == pytest.approx([4, -4], abs=0.01)
    masses = [np.exp(mode.log_mass) * np.sqrt(2 * np.pi) for mode in modes]
    assert masses == pytest.approx([0.2, 0.8], abs=0.005)


def test_a_saddle_is_no_peak():
    target = Target(lambda x: x[:, 0].cos() - x[:, 1].cos())
    (mode,) = newton_modes(target, torch.zeros(1, 2), torch.ones(2))
    assert not mode.converged


def test_a_wrong_sign_is_turned_and_a_flat_direction_gets_its_range():
    factor = covariance_factor(torch.tensor([-4.0, 25.0, 0.0]).diag(), torch.full((3,), 7.0))
    torch.testing.assert_close(factor @ factor.T, torch.tensor([1 / 4, 1 / 25, 49]).diag())
