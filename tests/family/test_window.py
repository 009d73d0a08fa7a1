import numpy as np
import pytest
import torch
from scipy import integrate, stats

from pyro_vgc.family import arrays
from pyro_vgc.family.margins import BernsteinMargins, WindowMap
from pyro_vgc.family.polyline import PolylineMap
from pyro_vgc.family.references import BetaReference, ExponentialReference, NormalReference

REFERENCES = [(NormalReference(), 1), (ExponentialReference(), 1), (BetaReference(), 1)]


def parameters():
    loc, centre = torch.randn(2, 3)
    return loc, torch.rand(3) + 0.5, centre, torch.rand(3) + 0.2, torch.rand(5, 3).softmax(0)


@pytest.mark.parametrize("few", [0, 1000], ids=["torch", "numpy"])
def test_gradients_match_differences_in_either_library(few, float64, monkeypatch):
    monkeypatch.setattr(arrays, "_FEW", few)

    def warp(scores, *own):
        return WindowMap(*own, REFERENCES, True)(scores)[:2]

    inputs = [t.clone().requires_grad_() for t in (2 * torch.randn(4, 3), *parameters())]
    assert torch.autograd.gradcheck(warp, inputs)


def test_both_libraries_agree_far_into_the_tails(float64, monkeypatch):
    margins = WindowMap(*parameters(), REFERENCES, True)
    scores = torch.tensor([-500.0, -40, -1, 0.3, 8, 300])[:, None].expand(-1, 3)
    found = margins(scores)
    monkeypatch.setattr(arrays, "_FEW", 0)
    torch.testing.assert_close(found, margins(scores), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("rows", [5, 500])
def test_the_inverse_gives_the_scores_back(rows, float64):
    margins = WindowMap(*parameters(), REFERENCES, True)
    scores = torch.linspace(-8, 8, rows).sinh()[:, None].expand(-1, 3)
    with torch.no_grad():
        torch.testing.assert_close(
            margins.inverse(margins(scores).value), scores, rtol=1e-6, atol=1e-6
        )


def test_a_polyline_is_near_its_margins_and_has_a_density_of_its_own(float64):
    margins = WindowMap(*parameters(), REFERENCES, True)
    polyline, scores = PolylineMap.along(margins, 3, margins.loc), torch.randn(100, 3)
    assert isinstance(polyline, PolylineMap)
    torch.testing.assert_close(polyline(scores).value, margins(scores).value, rtol=0, atol=1e-3)
    torch.testing.assert_close(polyline.inverse(polyline(9 * scores).value), 9 * scores)
    grid = polyline(torch.linspace(-9, 9, 200_001)[:, None].expand(-1, 3)).value
    back = polyline.inverse(grid)
    density = (-back.square() / 2 - polyline(back).log_slope).exp() / np.sqrt(2 * np.pi)
    np.testing.assert_allclose(integrate.trapezoid(density, grid, axis=0), 1, atol=1e-4)


def test_a_shape_taken_from_quantiles_by_a_wall_keeps_their_bulk():
    scores, margins = torch.linspace(-3, 3, 25), BernsteinMargins([(NormalReference(), 1)], 10)
    quantiles = torch.tensor(stats.expon.ppf(stats.norm.cdf(scores))).float()[:, None]
    median = margins(*margins.take_shape(scores, quantiles))(torch.zeros(1, 1)).value
    assert median.item() == pytest.approx(np.log(2), abs=0.2)
