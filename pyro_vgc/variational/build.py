"""Building the family that a layout and the guide's options call for."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from ..family.conditional import ConditionalFamily
from ..family.fixed_form import FixedFormMargins, parameters_of
from ..family.gaussians import DiagonalGaussian, FactorGaussian, FullGaussian, Gaussian
from ..family.margins import BernsteinMargins, InverseTransformMargins, Margins, PrintedMargins
from ..family.mixture import MixtureFamily
from ..family.modules import Family, Part
from ..family.skew import SkewMargins
from ..laplace.description import describe
from ..model.layout import Layout, Site
from .options import Options, SiteMargin

_WEIGHTED = {
    "bernstein": BernsteinMargins,
    "literal": PrintedMargins,
    "vit": InverseTransformMargins,
}


def build_family(layout: Layout, options: Options, like: Tensor) -> Family:
    """One part for the sites that share the copula, then one for each subsampled site."""
    if layout.components:
        one = replace(layout, components=None)
        return MixtureFamily([build_family(one, options, like) for _ in range(layout.components)])
    margins = options.margins_for(layout)
    groups = sites_by_part(layout)
    if layout.hyperparameters is not None:
        parts = [_part(FullGaussian(_size(sites)), sites, margins) for sites in groups[:-1]]
        size, kind = _size(groups[-1]), Margins if options.margins == "gaussian" else SkewMargins
        return ConditionalFamily([*parts, Part(DiagonalGaussian(size), [kind(size)])]).to(like)
    parts = []
    for sites in groups:
        copula = ("independent", None) if sites[0].is_local else options.copula_for(layout)
        parts.append(_part(_gaussian(_size(sites), *copula), sites, margins))
    return Family(parts or [Part(DiagonalGaussian(0), [Margins(0)])]).to(like)


def sites_by_part(layout: Layout) -> list[list[Site]]:
    """The hyperparameters and the field, or the shared sites and each subsampled one."""
    sites = [site for site in layout.sites.values() if site.size]
    if (given := layout.hyperparameters) is not None:
        groups = [[s for s in sites if s.name in given], [s for s in sites if s.name not in given]]
    else:
        groups = [[s for s in sites if not s.is_local], *([s] for s in sites if s.is_local)]
    return [group for group in groups if group]


def _size(sites: Sequence[Site]) -> int:
    return sum(site.size for site in sites)


def _gaussian(size: int, kind: str, rank: int | None) -> Gaussian:
    if rank is not None:
        return FactorGaussian(size, rank)
    return FullGaussian(size) if kind == "full" else DiagonalGaussian(size)


def _part(gaussian: Gaussian, sites: Sequence[Site], margins: Mapping[str, SiteMargin]) -> Part:
    """Sites with margins of one kind share a block, so a step's cost ignores their number."""
    sizes = [site.size for site in sites]
    columns = dict(zip(sites, torch.arange(sum(sizes), device="cpu").split(sizes), strict=True))
    groups: dict[Any, list[Site]] = {}
    for site in sites:
        margin = margins[site.name]
        key = (margin.choice, margin.degree) if isinstance(margin.choice, str) else site.name
        groups.setdefault(key, []).append(site)
    for group in groups.values():
        references = list(dict.fromkeys(margins[site.name].reference for site in group))
        group.sort(key=lambda site: references.index(margins[site.name].reference))
    order = torch.cat([columns[site] for group in groups.values() for site in group])
    in_turn = torch.equal(order, torch.arange(len(order), device="cpu"))
    blocks = [_block(group, margins) for group in groups.values()]
    return Part(gaussian, blocks, None if in_turn else order)


def _block(sites: Sequence[Site], margins: Mapping[str, SiteMargin]) -> Margins:
    first = sites[0]
    choice, degree = margins[first.name].choice, margins[first.name].degree
    if not isinstance(choice, str):
        sign = -1 if first.kind == "below" else 1
        if isinstance(choice, type):
            return FixedFormMargins(first.size, choice, None, sign)
        initial = {name: v.expand(first.free_shape) for name, v in parameters_of(choice).items()}
        return FixedFormMargins(first.size, type(choice), initial, sign)
    if degree is None:
        return (SkewMargins if choice == "skewed" else Margins)(sum(site.size for site in sites))
    runs = groupby(sites, key=lambda site: margins[site.name].reference)
    references = [(ref, sum(site.size for site in run)) for ref, run in runs if ref is not None]
    return _WEIGHTED[choice](references, degree)


def blueprint(layout: Layout, options: Options) -> dict[str, str]:
    """All that decides what the parameters mean. Guides can exchange them only if this is equal."""
    kind, rank = options.copula_for(layout)
    if kind == "conditional":
        given = (
            layout.hyperparameters if options.hyperparameters is None else options.hyperparameters
        )
        kind = f"conditional on {sorted(set(given or ()))}"
    lines = {"the copula": kind if rank is None else f"{kind}({rank})"}
    if options.copula == "mixture" or (layout.components and options.copula == "auto"):
        lines["the mixture"] = f"{layout.components or 'no'} components"
    for position, (name, margin) in enumerate(options.margins_for(layout).items()):
        site = layout.sites[name]
        support = site.label if site.kind == "other" else site.kind
        reference = "" if margin.reference is None else f" on {margin.reference}"
        lines[f"site {name!r}"] = (
            f"{'subsampled ' * site.is_local}latent {position} of shape {site.shape}, "
            f"{support}, {margin}{reference}"
        )
    return lines


def table(layout: Layout, options: Options, family: Family) -> list[str]:
    """The lines of a printed guide."""
    rows = [("site", "shape", "support", "Ψ", "margins")]
    for name, margin in options.margins_for(layout).items():
        site = layout.sites[name]
        support = f"{site.kind}, varies" if site.is_dependent else site.label
        support = support.replace("above,", "half line,").replace("below,", "half line,")
        note = ", subsampled" * site.is_local
        rows.append(
            (name, str(site.shape), support, str(margin.reference or "-"), f"{margin}{note}")
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    size, (kind, rank) = layout.shared_size, options.copula_for(layout)
    if isinstance(family, MixtureFamily):
        shares = listed_shares(family.forward().log_shares.exp().tolist())
        lines.append(f"mixture of {layout.components} components with shares {shares}, each with")
    if kind == "conditional":
        return [*lines, "copula: conditional", *structure_lines(layout, family)]
    by_size = " (chosen by size)" * (options.copula == "auto" and options.rank is None)
    of_rank = "" if rank is None else f" of rank {rank}"
    return [*lines, f"copula: {kind}{of_rank} over {size} coordinates{by_size}"]


def listed_shares(shares: Sequence[float]) -> str:
    return ", ".join(f"{share:.1%}" for share in shares[:8]) + ", ..." * (len(shares) > 8)


def structure_lines(layout: Layout, family: Family) -> list[str]:
    """What a conditional family was built on, in a line. No line for any other."""
    family = family.components[0] if isinstance(family, MixtureFamily) else family
    if not isinstance(family, ConditionalFamily) or layout.hyperparameters is None:
        return []
    size = len(family.frame.origin)
    names = f" ({', '.join(layout.hyperparameters)})" * bool(layout.hyperparameters)
    count = f"{layout.size - size or 'no'} hyperparameter{'s' * (layout.size - size != 1)}"
    others = [name for name in layout.sites if name not in layout.hyperparameters]
    listed = ", ".join(others[:4]) + ", ..." * (len(others) > 4)
    field = f"{size:,} other value{'s' * (size != 1)} ({listed}), {describe(family.frame.links)}"
    return [f"Structure: {count}{names} and {field}."]
