import pytest
import torch
from posteriors.fields import Chain, in_order, laplace_of, squares
from scipy import optimize

from pyro_vgc.laplace.nodes import Laplace

pytestmark = pytest.mark.usefixtures("float64")


def nodes_at(laplace, *values):
    first = laplace.first(torch.zeros(1, 1), torch.zeros(1, len(laplace.widest)))
    return laplace.at(torch.tensor(values)[:, None], first.mode, first)


def test_a_gaussian_field_has_its_closed_form():
    laplace = laplace_of(Laplace, chain := Chain(0.0), 1, chain.size)
    nodes = nodes_at(laplace, -2.0, 0.3, 1.5)
    roots = in_order(laplace, laplace.offsets(nodes, torch.eye(chain.size)))
    found = in_order(laplace, nodes.mode), roots.mT @ roots, nodes.log_marginal
    torch.testing.assert_close(found, chain.given(nodes.hyper), rtol=0, atol=1e-3)
    assert laplace.is_gaussian and laplace.misfit(nodes).max() < 1e-6


@pytest.mark.parametrize("elements", [1, 10**6], ids=["cheap", "costly"])
def test_counts_get_scipys_mode_and_the_determinant_there(elements):
    y = torch.tensor([0.0, 3, 40, 7, 0, 300])

    def counts(points):
        x = points[:, 1:]
        return (y * x - x.exp()).sum(1) - points[:, 0].exp() * squares(x.diff()) / 2

    laplace = laplace_of(Laplace, counts, 1, 6, elements)
    nodes = nodes_at(laplace, 4.0, 0.0, -1.0)  # the second ends first, and must keep its place
    for row, hyper in enumerate(torch.tensor([[4.0], [0.0], [-1.0]])):

        def loss(x, hyper=hyper):
            return -counts(torch.cat([hyper, torch.as_tensor(x)])[None])[0]

        mode = torch.tensor(optimize.minimize(loss, (y + 1).log(), jac="3-point").x)
        expected = -loss(mode) - torch.autograd.functional.hessian(loss, mode).logdet() / 2
        torch.testing.assert_close(in_order(laplace, nodes.mode[row]), mode, rtol=0, atol=0.005)
        torch.testing.assert_close(nodes.log_marginal[row], expected, rtol=0, atol=0.01)
    assert laplace.is_gaussian is False


def test_a_node_where_the_density_fails_spoils_no_other():
    laplace = laplace_of(Laplace, lambda x: (2 - x[:, 0]).log() - squares(x[:, 1:] - 1) / 2, 1, 4)
    found = nodes_at(laplace, 1.0, 3.0, -2.0).log_marginal.exp()
    assert found.tolist() == pytest.approx([1, 0, 4], abs=1e-4)


def test_a_skewed_field_is_centred_below_its_mode():
    # At a variance of 1/2, the average of 2x − eˣ is highest at log 2 − 1/4.
    laplace = laplace_of(Laplace, lambda x: (2 * x - x.exp()).sum(1), 1, 400)
    nodes = nodes_at(laplace, 0.0)
    assert (laplace.centred(nodes).mode - nodes.mode).mean() == pytest.approx(-0.25, abs=0.04)
