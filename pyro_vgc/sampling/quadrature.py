"""Many small integrals at once: each row's likelihood, averaged over its unit's prior.

The trapezoid rule converges geometrically on a smooth integrand, and with a random shift it has no
bias on any. Each unit's lattice moves to the moments that it finds, until it resolves them.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

# By dimension: the nodes along each, and their spacing in sds. Further out they spread, as a sinh.
_LATTICES = {1: (16, 0.75), 2: (9, 1.0), 3: (7, 1.2)}
MOST_DIMENSIONS = max(_LATTICES)
# The rows of a group need more reach: each leaves some direction as wide as the prior.
_BEND, _SHARED_BEND = 3.0, 1.6
_WIDER, _ROUNDS = 3.0, 12
# In spacings: the least sd that a lattice resolves, and the least that it shrinks to in one round.
_RESOLVED, _SHRUNK = 0.65, 0.3
# The sds of an integrand that must lie within the lattice.
_COVERED = 3.5

# From points (n, p): the rows' log likelihoods (n, r), and the priors' terms (n, t).
TermsOf = Callable[[Tensor], tuple[Tensor, Tensor]]


class Units(NamedTuple):
    """Sets of coordinates (u, d). Their rows and their priors' terms, each with its unit."""

    columns: Tensor
    rows: Tensor
    row_units: Tensor
    priors: Tensor
    prior_units: Tensor

    def given_the_rest(self, chosen: Tensor) -> "Units":
        """The units of some places (m,) among `rows`, one of each, whose other rows join the prior.

        The priors' terms must then be followed by all the rows', in reverse.
        """
        own = self.row_units[chosen]
        ranks = own.new_full((len(self.columns),), -1).index_copy(
            0, own, torch.arange(len(own)).to(own)
        )
        others = ranks[self.row_units].index_fill(0, chosen, -1)
        units = torch.cat([ranks[self.prior_units], others])
        terms = torch.cat([self.priors, -1 - self.rows])
        return Units(
            self.columns[own], self.rows[chosen], ranks[own], terms[units >= 0], units[units >= 0]
        )

    @property
    def nodes(self) -> int:
        return int(_LATTICES[self.columns.shape[1]][0] ** self.columns.shape[1])


def integrated(terms_of: TermsOf, units: Units, points: Tensor, spread: Tensor) -> Tensor:
    """Logarithms (n, rows), given the rest of each point (n, p); NaN where the mass was not found.

    Lattices start at the points, with this `spread` (p,).
    """
    units = Units(*(each.to(points.device) for each in units))
    loc = points[:, units.columns]
    root = spread[units.columns].diag_embed().expand(len(points), -1, -1, -1)
    found, left = (
        points.new_empty(len(points), len(units.rows)),
        torch.arange(len(points)).to(units.rows),
    )
    count, spacing = _LATTICES[loc.shape[-1]]
    is_shared = units.row_units.bincount() > 1
    bend = _SHARED_BEND if is_shared.any() else _BEND
    reach, eye = bend * math.sinh(count * spacing / 2 / bend), torch.eye(loc.shape[-1]).to(loc)
    is_settled = is_shared.new_zeros(loc.shape[:2])
    for turn in range(_ROUNDS):
        nodes, log_weights = _lattice(len(left), loc, bend)
        moved = points[left, None].repeat(1, units.nodes, 1)
        moved[..., units.columns] = loc[:, None] + torch.einsum("nuij,nmj->nmui", root, nodes)
        rows, priors = (
            each.unflatten(0, moved.shape[:2]) for each in terms_of(moved.flatten(0, 1))
        )
        volumes = log_weights[..., None] + root.diagonal(0, -2, -1).log().sum(-1)[:, None]
        masses = volumes.index_add(2, units.prior_units, priors[..., units.priors].to(volumes))
        heights = masses[..., units.row_units] + rows[..., units.rows].to(masses)
        heights = heights.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        # Rows that share a unit share its nodes, so each has an equal say in where those go.
        weights = torch.zeros_like(masses).index_add_(
            2, units.row_units, heights.softmax(1).nan_to_num()
        )
        weights = torch.nn.functional.normalize(weights, 1, dim=1)
        mean = torch.einsum("nmu,nmi->nui", weights, nodes)
        squares = torch.einsum("nmu,nmij->nuij", weights, nodes[..., None] * nodes[..., None, :])
        covariance, offset = squares - mean[..., None] * mean[..., None, :], mean.norm(dim=-1)
        sds = _extreme_sds(covariance)
        local = spacing * (1 + (offset / bend) ** 2).sqrt()
        is_lost = (offset > 0.6 * reach) | (sds[1] < _SHRUNK * local)
        is_resolved = (sds[0] > _RESOLVED * local) & (offset + _COVERED * sds[1] < reach)
        # No lattice resolves every row of a group, and to wait for one that seems to is a bias. So
        # the round before decides.
        is_found, is_settled = (~is_lost).where(~is_shared, is_settled), ~is_lost & (turn > 0)
        is_done = is_resolved.where(~is_shared, is_found).all(1)
        found[left] = heights.logsumexp(1).where(is_found[:, units.row_units], torch.nan)
        is_settled = is_settled[~is_done]
        # Mass at the lattice's edge may go on beyond it.
        floor = torch.where(offset > 0.6 * reach, _WIDER, _SHRUNK * local)[..., None, None]
        loc = (loc + (root @ mean[..., None])[..., 0])[~is_done]
        root = (root @ torch.linalg.cholesky(covariance + floor**2 * eye))[~is_done]
        if not len(left := left[~is_done]):
            break
    return found


def _extreme_sds(covariance: Tensor) -> tuple[Tensor, Tensor]:
    variances = (
        covariance[..., 0] if covariance.shape[-1] == 1 else torch.linalg.eigvalsh(covariance)
    )
    sds = variances.clamp(min=0).sqrt()
    return sds[..., 0], sds[..., -1]


def _lattice(count: int, like: Tensor, bend: float) -> tuple[Tensor, Tensor]:
    """Nodes (n, m, d) and their log weights (n, m), with a shift of its own for each of n."""
    dimensions = like.shape[-1]
    length, spacing = _LATTICES[dimensions]
    line = torch.arange(length).to(like) - length / 2
    even = torch.cartesian_prod(*[line] * dimensions).view(-1, dimensions)
    bent = spacing / bend * (even + like.new_empty(count, 1, dimensions).uniform_())
    return bend * bent.sinh(), (spacing * bent.cosh()).log().sum(-1)
