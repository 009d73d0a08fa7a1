import pytest
import torch
from torch.distributions import Normal

from pyro_vgc.density.target import Target


class Shifted:
    """A map from white noise that owes nothing to the package's own families."""

    def __init__(self, loc, scale):
        self.normal = Normal(torch.tensor(loc), torch.tensor(scale), validate_args=False)
        self.noise_size = len(loc)

    def transport(self, noise):
        points = self.normal.loc + self.normal.scale * noise
        return points, self.log_prob(points)

    def log_prob(self, value):
        return self.normal.log_prob(value).sum(-1)

    def median(self):
        return self.normal.loc

    def spread(self):
        return self.normal.scale

    def widened(self):
        return Shifted(self.normal.loc.tolist(), (3 * self.normal.scale).tolist())


@pytest.fixture
def shifted(float64):
    return Shifted


@pytest.fixture
def gaussian(float64):
    """Means 1 and −2, standard deviations 1 and 3, and an integral of 6π."""
    loc, scale = torch.tensor([1.0, -2.0]), torch.tensor([1.0, 3.0])
    return Target(lambda x: -((x - loc) / scale).square().sum(-1) / 2)
