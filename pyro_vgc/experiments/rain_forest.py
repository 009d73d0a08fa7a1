"""The paper's Poisson log-linear regression of rain forest trees on elevation.

    τ ~ Gamma(1, 1),   β_j ~ Normal(0, variance τ),   y_i ~ Poisson(exp(β₀ + β₁u_i + β₂u_i²))

The table's credit and licence are in the `data` folder beside this file.
"""

from importlib import resources

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

# Rows of cells from north to south, and columns from west to east.
GRID = (10, 20)


def load_data() -> tuple[Tensor, Tensor]:
    """Standardised elevation and tree count of 200 cells, each (200,) in the default dtype."""
    with (resources.files("pyro_vgc.experiments") / "data" / "rain_forest.csv").open() as file:
        trees, elevation = np.loadtxt(file, delimiter=",", skiprows=1, unpack=True)
    dtype = torch.get_default_dtype()
    return torch.tensor(elevation, dtype=dtype), torch.tensor(trees, dtype=dtype)


def model(elevation: Tensor, trees: Tensor | None = None) -> None:
    """Latent sites `tau` () and `beta` (3,); `trees` is observed in the plate `cells`."""
    one = elevation.new_ones(())
    tau = pyro.sample("tau", dist.Gamma(one, one))
    prior = dist.Normal(elevation.new_zeros(3), tau.sqrt().unsqueeze(-1))
    beta = pyro.sample("beta", prior.to_event(1))
    # A batch of beta is (n, 1, 3) under particles, but (n, 3) under Predictive(parallel=True).
    if beta.dim() > 1:
        beta = beta.squeeze(-2)
    powers = torch.stack([torch.ones_like(elevation), elevation, elevation**2])
    with pyro.plate("cells", len(elevation)):
        pyro.sample("trees", dist.Poisson((beta @ powers).exp()), obs=trees)


def spatial_model(elevation: Tensor, trees: Tensor | None = None) -> None:
    """`model` plus a `field` (200,), in which neighbouring cells differ by about `roughness`.

    The field is an intrinsic autoregression on the grid, with its mean held near zero.
    """
    one, cells = elevation.new_ones(()), len(elevation)
    tau = pyro.sample("tau", dist.Gamma(one, one))
    beta = pyro.sample("beta", dist.Normal(0 * one, tau.sqrt()).expand([3]).to_event(1))
    roughness = pyro.sample("roughness", dist.HalfNormal(2 * one))
    field = pyro.sample("field", dist.Normal(0 * one, 1.0).expand([cells]).to_event(1).mask(False))
    gaps = sum(field.view(GRID).diff(dim=dim).square().sum() for dim in (0, 1))
    pyro.factor("neighbours", -(cells - 1) * roughness.log() - gaps / (2 * roughness**2))
    pyro.factor("level", dist.Normal(0 * one, 0.01).log_prob(field.mean()))
    log_rate = beta[0] + beta[1] * elevation + beta[2] * elevation**2 + field
    with pyro.plate("cells", cells):
        pyro.sample("trees", dist.Poisson(log_rate.exp()), obs=trees)
