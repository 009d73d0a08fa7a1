"""The closed forms of a step's draw, against autograd through the family's own distribution."""

import pytest
import torch

from pyro_vgc.family import fused
from pyro_vgc.family.distribution import UNGUARDED
from pyro_vgc.family.gaussians import DiagonalGaussian, FactorGaussian, FullGaussian, Moments
from pyro_vgc.family.margins import BernsteinMargins, Margins
from pyro_vgc.family.modules import Part
from pyro_vgc.family.references import BetaReference, ExponentialReference, NormalReference
from pyro_vgc.family.skew import SkewMargins

SIZE = 6
GAUSSIANS = {
    "independent": lambda: DiagonalGaussian(SIZE),
    "low rank": lambda: FactorGaussian(SIZE, 2),
    "full": lambda: FullGaussian(SIZE),
}
MIXED = [(NormalReference(), 2), (ExponentialReference(), 3), (BetaReference(), 1)]
MARGINS = {
    "gaussian": lambda: Margins(SIZE),
    "skewed": lambda: SkewMargins(SIZE),
    "bernstein": lambda: BernsteinMargins([(ExponentialReference(), SIZE)], 5),
    "mixed": lambda: BernsteinMargins(MIXED, 5),
}


def random_part(gaussian, margins):
    order = torch.randperm(SIZE) if margins == "mixed" else None
    part = Part(GAUSSIANS[gaussian](), [MARGINS[margins]()], order)
    part.start(Moments(torch.randn(SIZE), torch.randn(SIZE, SIZE).tril(-1) + 2 * torch.eye(SIZE)))
    for parameter in part.parameters():
        parameter.data.add_(0.4 * torch.randn_like(parameter))
    return part


def assert_same_draws(part, count, terms, columns=None):
    torch.manual_seed(1)
    found = fused.draw(part, count, UNGUARDED, columns)
    torch.manual_seed(1)
    distribution = part.forward(columns)
    expected = distribution.draw(distribution.noise(count))
    torch.testing.assert_close(found, expected)
    weights = torch.randn(2, *found.value.shape)
    learnt = [parameter for parameter in part.parameters() if parameter.requires_grad]
    losses = (
        (weights[0] * d.value + weights[1] * getattr(d, terms)).sum() for d in (found, expected)
    )
    torch.testing.assert_close(*(torch.autograd.grad(loss, learnt) for loss in losses))


@pytest.mark.parametrize("terms", ["path_terms", "log_terms"])
@pytest.mark.parametrize("count", [1, 3, 2000], ids=["one", "NumPy", "torch"])
@pytest.mark.parametrize("margins", MARGINS)
@pytest.mark.parametrize("gaussian", GAUSSIANS)
def test_values_and_gradients(gaussian, margins, count, terms, float64):
    assert_same_draws(random_part(gaussian, margins), count, terms)


@pytest.mark.parametrize("terms", ["path_terms", "log_terms"])
@pytest.mark.parametrize("margins", ["gaussian", "skewed", "bernstein"])
def test_some_rows_with_one_repeated_and_a_frozen_parameter(margins, terms, float64):
    part = random_part("independent", margins)
    part.gaussian.log_scale.requires_grad_(False)
    assert_same_draws(part, 2, terms, torch.tensor([4, 1, 4]))
