import pytest
import torch

from pyro_vgc.density.target import Target
from pyro_vgc.modes.partition import ModeTarget, Partition

pytestmark = pytest.mark.usefixtures("float64")


@pytest.mark.parametrize("is_dense", [True, False])
def test_cells_sum_to_one_and_keep_their_own_modes(is_dense):
    centres = torch.tensor([[0.0, 0.0], [9.0, 1.0], [-3.0, 12.0]])
    draws = [c + width * torch.randn(200, 2) for c, width in zip(centres, (1, 0.1, 2), strict=True)]
    cells, points = Partition(lambda x: x, draws, is_dense), 10 * torch.randn(100, 2)
    torch.testing.assert_close(
        sum(cells.log_weight(k, points).exp() for k in range(3)), torch.ones(100)
    )
    assert all(cells.log_weight(k, own).exp().mean() > 0.99 for k, own in enumerate(draws))


@pytest.mark.parametrize("gap", [2.0, 12.0], ids=["overlapping", "apart"])
def test_the_pieces_of_a_mixture_have_its_components_masses_and_means(gap):
    parts = torch.distributions.Normal(torch.tensor([0.0, gap]), torch.tensor([0.3, 1.5]))
    whole = Target(lambda x: parts.log_prob(x).logsumexp(1))
    draws = parts.icdf((torch.arange(500.0)[:, None] + 0.5) / 500).split(1, 1)
    cells, grid = Partition(lambda x: x, draws, True), torch.arange(-10, 25, 0.01)[:, None]
    masses = torch.stack([ModeTarget(whole, cells, k)(grid).exp() * 0.01 for k in range(2)])
    assert masses.sum(1).tolist() == pytest.approx([1, 1], abs=0.005)
    assert (masses @ grid)[:, 0].tolist() == pytest.approx([0, gap], abs=0.005)


def test_a_pieces_gradient_is_that_of_its_values():
    cells = Partition(lambda x: x, [torch.randn(50, 2), 2 + torch.randn(50, 2)], True)
    piece, points = ModeTarget(Target(lambda x: -x.cosh().sum(1)), cells, 1), torch.randn(5, 2)
    rises = [piece(points + step) - piece(points - step) for step in 1e-5 * torch.eye(2)]
    torch.testing.assert_close(piece.gradient(points), torch.stack(rises, 1) / 2e-5)


def test_very_many_cells_keep_their_own_modes_if_none_overlap():
    draws = [20.0 * k + torch.randn(50, 1) for k in range(60)]
    cells = Partition(lambda x: x, draws, True)
    weights = torch.stack(
        [cells.log_weight(k, 20 * torch.arange(60.0)[:, None]) for k in range(60)]
    )
    torch.testing.assert_close(weights.exp(), torch.eye(60))
    assert cells.is_valid and not Partition(lambda x: x, [*draws, draws[0] + 1], True).is_valid
