"""The paper's KL(q‖p) = KL(c‖c*) + Σ_j KL(f_j‖f_j*), by quadrature."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..arguments import check_choice
from ..family import normal
from ..guide import AutoGaussianCopulaBP
from ..guide.fitted import Fitted
from ..model.layout import labels_of
from ..randomness import even_normal, seeded
from .exact import exact_view

TrueMargin = Distribution | Callable[[Tensor], Tensor]

# Nodes per axis, by dimension. The trapezoid rule converges geometrically under a normal weight.
_NODES = {1: 601, 2: 121, 3: 41}
_REACH = 6.0
_SOBOL_POINTS = 2**16
_MAX_SIZE = 100
_NEGLIGIBLE_MASS = 1e-5


@dataclass(frozen=True)
class KLDecomposition:
    """In nats: `total` is `copula` plus the sum of `margins`, which is keyed by coordinate.

    The copula term compares c at F(x) with c* at F*(x). Where the margins are wrong those are
    different points, so it can be negative.
    """

    total: float
    copula: float
    margins: dict[str, float]


@torch.no_grad()
def kl_decomposition(
    guide: AutoGaussianCopulaBP,
    margins: Mapping[str, TrueMargin],
    *args: Any,
    log_evidence: float | None = None,
    model_kwargs: Mapping[str, Any] | None = None,
) -> KLDecomposition:
    """Split KL(guide‖posterior) into a copula term and one term per margin.

    Margins are integrated on a grid. So is the total up to three dimensions, and beyond that on
    fixed Sobol points.

    >>> import pyro, pyro.distributions as dist
    >>> def model():
    ...     pyro.sample("x", dist.Gamma(5.0, 2.0))
    >>> guide = AutoGaussianCopulaBP(model, margins="gaussian")
    >>> _ = guide()
    >>> round(kl_decomposition(guide, {"x": dist.Gamma(5.0, 2.0)}).margins["x"], 2)
    0.02

    :param margins: for every latent site, the exact posterior margin of each of its entries: a
        distribution, or a function from values (n, *site shape) to log densities of that shape.
    :param args: the model's arguments; by default those of the guide's first call.
    :param log_evidence: log p(data). A model with no data and no factor needs none.
    """
    fitted, log_joint = exact_view(guide, args, model_kwargs or {}, "kl_decomposition")
    _check_margins(fitted, margins)
    log_evidence = _log_evidence(fitted, log_evidence)
    terms: dict[str, float] = {}
    for name, site in fitted.layout.sites.items():
        found = _margin_terms(fitted, name, margins[name]).tolist()
        terms.update(zip(labels_of(name, site.shape), found, strict=True))

    noise, weights = _rule(fitted.distribution.noise_size)
    points, log_q = fitted.distribution.transport(noise.to(fitted.centre))
    gaps = _wide(log_q) - _wide(log_joint(points))
    total = float(_expectation(weights, gaps)) + log_evidence
    if math.isnan(total):
        raise ValueError(
            "the model's density is NaN at some of the guide's draws. Look for overflow in the "
            "model, or use float64."
        )
    return KLDecomposition(total, total - sum(terms.values()), terms)


def _wide(tensor: Tensor) -> Tensor:
    return tensor.to("cpu", torch.float64)


def _expectation(weights: Tensor, values: Tensor) -> Tensor:
    """Leaves out the farthest nodes where a value has rounded onto a bound or overflowed."""
    is_lost = ~values.isfinite()
    is_rounding = is_lost & (weights @ is_lost.double() < _NEGLIGIBLE_MASS)
    return weights @ values.masked_fill(is_rounding, 0.0)


def _rule(size: int) -> tuple[Tensor, Tensor]:
    """Nodes (n, size) and weights (n,) for an expectation under the standard normal."""
    like = torch.empty(0, dtype=torch.float64, device="cpu")
    if size not in _NODES:
        with seeded(0):
            nodes = even_normal(_SOBOL_POINTS, size, like)
        return nodes, like.new_full((len(nodes),), 1 / len(nodes))
    axis = torch.linspace(-_REACH, _REACH, _NODES[size], out=like)
    nodes = torch.cartesian_prod(*[axis] * size).view(-1, size)
    nodes = nodes[nodes.norm(dim=1) <= _REACH + 0.5]  # the corners hold no mass, and may overflow
    return nodes, normal.log_pdf(nodes).sum(1).softmax(0)


def _margin_terms(fitted: Fitted, name: str, truth: TrueMargin) -> Tensor:
    marginal = fitted.marginal(name)
    nodes, weights = _rule(1)
    scores = nodes.to(fitted.centre).expand(-1, marginal.batch_shape.numel())
    warp = marginal.free.margins(scores)
    values, log_jacobian = marginal.bijection.constrain(warp.value.view(-1, *marginal.batch_shape))
    log_density = truth.log_prob if isinstance(truth, Distribution) else truth
    where = f"margins[{name!r}]"
    try:
        log_p = torch.as_tensor(log_density(values))
    except (ValueError, RuntimeError) as error:
        raise ValueError(
            f"{where} failed on values of shape {tuple(values.shape)}. Give a margin with the "
            f"site's support and shape, {fitted.layout.sites[name].label} and "
            f"{tuple(marginal.batch_shape)}."
        ) from error
    if log_p.shape != values.shape:
        raise ValueError(
            f"{where} gave log densities of shape {tuple(log_p.shape)} for values of shape "
            f"{tuple(values.shape)}. Give one per entry, with no to_event."
        )
    log_q = normal.log_pdf(nodes) - _wide(warp.log_slope)
    return _expectation(weights, log_q - (_wide(log_p) + _wide(log_jacobian)).reshape(log_q.shape))


def _check_margins(fitted: Fitted, margins: Mapping[str, TrueMargin]) -> None:
    sites = tuple(fitted.layout.sites)
    if fitted.layout.size > _MAX_SIZE:
        raise ValueError(
            f"kl_decomposition is limited to {_MAX_SIZE} coordinates, and the model has "
            f"{fitted.layout.size}. Compare single sites with guide.marginal(site)."
        )
    if not isinstance(margins, Mapping):
        raise ValueError(f"margins must be a dict with an entry for each of {list(sites)}.")
    for name, truth in margins.items():
        check_choice("each site in margins", name, sites)
        if not isinstance(truth, Distribution) and not callable(truth):
            raise ValueError(
                f"margins[{name!r}] must be a distribution or a log density; got {truth!r}."
            )
    for name in sites:
        if name not in margins:
            raise ValueError(f"margins has no entry for site {name!r}. Give all of {list(sites)}.")


def _log_evidence(fitted: Fitted, given: float | None) -> float:
    if given is not None:
        is_number = isinstance(given, Real) or (isinstance(given, Tensor) and given.numel() == 1)
        if not is_number or not math.isfinite(given):
            raise ValueError(f"log_evidence must be a finite number; got {given!r}.")
        return float(given)
    for name, visit in fitted.readout.visits.items():
        if visit.role in ("observed", "factor"):
            raise ValueError(
                f"site {name!r} is observed, so the model's density is not normalised. Pass "
                "log_evidence=, the exact log p(data)."
            )
    return 0.0
