"""Fields given their hyperparameters, as plain densities of points (n, p)."""

import torch

from pyro_vgc.density.target import Target
from pyro_vgc.laplace.curvature import Curvature
from pyro_vgc.laplace.marginal import laplace_marginal
from pyro_vgc.laplace.structure import find_structure

SIZE = 64
ROWS = torch.arange(300)
LAGS = torch.arange(SIZE) - torch.arange(SIZE)[:, None]
DECAY = (0.9 ** LAGS.double()).triu()


def squares(x):
    return x.flatten(1).square().sum(1)


def lattice(x):
    return squares(x.view(-1, 8, 8).diff(dim=1)) + squares(x.view(-1, 8, 8).diff(dim=2))


# Each is a field's penalty, the most links that its factor needs, and the words for it.
FIELDS = {
    "groups": (squares, 0, "in independent groups"),
    "a stray link": (lambda x: squares(x[:, :2].diff()), 1, "in independent groups"),
    "blocks": (lambda x: squares(x.view(-1, 16, 4).sum(2)), 96, "16 independent blocks of up to 4"),
    "hub": (lambda x: squares(x[:, 1:] - x[:, :1]), 63, "in independent groups, apart from 1"),
    "chain": (lambda x: squares(x.diff()), 63, "chained"),
    "crossed": (lambda x: squares(x[:, ROWS % 59] + x[:, 59 + ROWS % 5]), 305, "apart from 5"),
    "lattice": (lattice, 320, "a few others"),
    "sum to zero": (lambda x: squares(x.diff()) + 50 * x.sum(1) ** 2, 63, "chained"),
    "autoregression": (lambda x: squares(x @ DECAY.to(x) - 1), 63, "chained"),
    "summed steps": (lambda x: squares(x.cumsum(1) / 10 - 1), 63, "chained"),
}


def structured(log_density, hyper, size, elements=1):
    """The target, its structure, a start and a range. The first `hyper` columns are θ."""
    target, point = Target(log_density, elements), torch.zeros(hyper + size)
    own, field = torch.arange(hyper + size).split([hyper, size])
    return target, find_structure(target, point, point + 1, own, [field]), point, point + 1


def laplace_of(kind, log_density, hyper, size, elements=1):
    curvature = Curvature(*structured(log_density, hyper, size, elements)[:2])
    return kind(curvature, torch.full((size,), 3.0))


def in_order(laplace, field):
    """Values (..., size) of the field in the density's order, and not that of its factor."""
    return field[..., laplace.curvature.structure.field.argsort()]


@torch.no_grad()
def marginal_of(log_density, hyper, size):
    return laplace_marginal(*structured(log_density, hyper, size))


class Chain:
    """A Gaussian chain of log scale θ, seen through unit noise. `pull` draws its sum to zero."""

    size = 30

    def __init__(self, pull=0.0):
        self.y = 2 * (torch.arange(self.size) / 3).sin() + torch.arange(self.size).square().cos()
        steps = torch.eye(self.size) - 0.8 * torch.ones(self.size - 1).diag(-1)
        self.stiffness = steps.T @ steps + pull

    def __call__(self, points):
        theta, x = points[:, 0], points[:, 1:]
        prior = (
            theta**2 + 2 * self.size * theta + (x @ self.stiffness * x).sum(1) / (2 * theta).exp()
        )
        return -(prior + squares(x - self.y)) / 2

    def given(self, hyper):
        """For θ (n, 1): the field's mean and covariance, and θ's log marginal less its 2πs."""
        covariance = (
            self.stiffness / (2 * hyper[..., None]).exp() + torch.eye(self.size)
        ).inverse()
        mean = covariance @ self.y
        return mean, covariance, self(torch.cat([hyper, mean], 1)) + covariance.logdet() / 2
