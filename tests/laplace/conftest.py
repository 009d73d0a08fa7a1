import pytest
import torch
from posteriors.fields import FIELDS, SIZE, squares

from pyro_vgc.density.target import Target
from pyro_vgc.laplace.structure import find_structure


@pytest.fixture(params=FIELDS)
def field(request, float64):
    """A Gaussian field whose penalty a hyperparameter weighs, with data on every coordinate."""
    penalty, *expected = FIELDS[request.param]
    data = torch.randn(SIZE)

    def log_density(x):
        own = x[:, 1:].contiguous()
        return -(20 * x[:, 0] ** 2 + x[:, 0].exp() * penalty(own) + squares(own - data)) / 2

    target, point, scale = Target(log_density, 10**5), torch.zeros(SIZE + 1), torch.ones(SIZE + 1)
    structure = find_structure(target, point, scale, torch.tensor([0]), [1 + torch.arange(SIZE)])
    return target, structure, *expected
