"""The latents that only some rows of data use, and that can be integrated out of those rows."""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from torch import Tensor
from torch.distributions import Distribution

from ..sampling.colours import Colour, colours_of
from ..sampling.quadrature import MOST_DIMENSIONS, Units
from . import density
from .data_rows import DataRows
from .keeping import has_flat_prior
from .program import Visit
from .readout import Readout


class _Uses(NamedTuple):
    """Of one site, as sparse matrices: the rows (p, r) and the prior's terms (p, t) that use it."""

    rows: sparse.csr_matrix
    priors: sparse.csr_matrix


class RowLatents:
    """Found by probing at six draws (6, p) of the posterior, with each coordinate's `spread`."""

    def __init__(self, readout: Readout, rows: DataRows, draws: Tensor, spread: Tensor) -> None:
        self.rows, layout = rows, readout.layout
        data = {name for block in rows.blocks for name in block.sites}
        self.others = [n for n, v in readout.visits.items() if n not in data and not v.is_record]

        def terms_of(points: Tensor) -> list[Tensor]:
            return [*readout.map_enumerating(self._all_terms, points).values()]

        keys, blocks = [*self._all_terms(readout.under_enumeration)], terms_of(draws[:2])
        points, self.size = draws[:3], layout.size
        moved = points + spread * (draws[3:] - points + spread / 1000).sign()
        found: dict[str, tuple[list[Colour], list[int]]] = {}
        for name, site in sorted(layout.sites.items(), key=lambda item: -item[1].size):
            own = [keys.index(f"{kind}:{name}") for kind in ("p", "J")]
            if site.size > 1 and _has_plain_prior(readout, name):
                colours = colours_of(terms_of, points, moved, layout.spans[name], site.free_shape)
                used = {block for colour in colours or () for block in colour.owners}
                if colours and 0 in used and used <= {0, *own}:
                    found[name] = colours, own
        wanted = [block for _, own in found.values() for block in own]
        self.keys, widths = [keys[block] for block in wanted], [b.shape[1] for b in blocks]
        self.uses = [
            _Uses(
                self._incidence(colours, 0, widths[0]),
                sparse.hstack([self._incidence(colours, b, widths[b]) for b in wanted], "csr"),
            )
            for colours, _ in found.values()
        ]

    def _all_terms(
        self, run: Mapping[str, Visit], masks: Mapping[str, Tensor] = {}
    ) -> dict[str, Tensor]:
        found = {"rows": self.rows.terms(run, masks)}
        for name in self.others:
            found[f"p:{name}"] = density.elementwise_log_prob(run[name]).reshape(-1)
            if (log_jacobian := run[name].log_jacobian) is not None:
                found[f"J:{name}"] = log_jacobian.reshape(-1)
        return found

    def _incidence(self, colours: list[Colour], block: int, width: int) -> sparse.csr_matrix:
        found = sparse.csr_matrix((self.size, width))
        for colour in (colour for colour in colours if block in colour.owners):
            own = colour.owners[block]
            owners = np.arange(width) if own is None else own.cpu().numpy()
            (terms,) = (owners < colour.size).nonzero()
            places = np.arange(self.size)[colour.columns][owners[terms]], terms
            found += sparse.csr_matrix((np.ones(len(terms)), places), found.shape)
        return found

    def terms(
        self, readout: Readout, masks: Mapping[str, Tensor], points: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The rows' log likelihoods (n, r), and the terms (n, t) that `Units` index."""

        def read(run: Mapping[str, Visit]) -> dict[str, Tensor]:
            found = self._all_terms(run, masks)
            return {"rows": found["rows"], "priors": torch.cat([found[key] for key in self.keys])}

        found = readout.map_enumerating(read, points)
        return found["rows"], found["priors"]

    def units(self, is_left_out: Tensor | None) -> list[Units]:
        """Of the latents that only these rows (r,) use; or, with None, that only one row does."""
        chosen: list[_Uses] = []
        for uses in self.uses:
            if is_left_out is None:
                is_shared = uses.rows.getnnz(1) > 1
            else:
                is_shared = uses.rows @ ~is_left_out.cpu().numpy() > 0
            # A prior integrates to one only over all of its coordinates.
            is_own = uses.priors @ (uses.priors.T @ is_shared) == 0
            own = _Uses(*(sparse.diags(is_own * 1.0) @ each for each in uses))
            if (
                max((u.columns.shape[1] for u in _units([*chosen, own])), default=0)
                <= MOST_DIMENSIONS
            ):
                chosen.append(own)
        return [*_units(chosen, most_rows=1 if is_left_out is None else len(self.rows))]


def _has_plain_prior(readout: Readout, name: str) -> bool:
    """Whether its own terms surely integrate to one. A user's subclass may be truncated."""
    visit, wide = readout.visits[name], readout.under_enumeration[name]
    is_whole = (
        density.unmasked(visit) is True and torch.as_tensor(visit.message["scale"]).eq(1).all()
    )
    has_states = math.prod(wide.fn.batch_shape) != math.prod(visit.fn.batch_shape)
    return bool(is_whole) and _is_built_in(visit.fn) and not (has_states or has_flat_prior(visit))


def _is_built_in(fn: Distribution) -> bool:
    parts = (part for part in vars(fn).values() if isinstance(part, Distribution))
    return type(fn).__module__.startswith(("pyro.", "torch.")) and all(map(_is_built_in, parts))


def _units(chosen: list[_Uses], most_rows: float = np.inf) -> Iterator[Units]:
    """Coordinates are of one unit if a row or a term of a prior joins them. By their number."""
    if not chosen:
        return
    rows, priors = (sum(each[1:], each[0]) for each in zip(*chosen, strict=True))
    edges, size = sparse.hstack([rows, priors], "csr"), rows.shape[0]
    edges.eliminate_zeros()
    count, labels = connected_components(sparse.bmat([[None, edges], [edges.T, None]]))
    of_columns, of_rows, of_priors = np.split(labels, [size, size + rows.shape[1]])
    sizes, uses = (np.bincount(each, minlength=count) for each in (of_columns, of_rows))
    sizes[(uses == 0) | (uses > most_rows)] = 0
    for dimensions in np.unique(sizes[sizes > 0]):
        is_own = sizes == dimensions
        ranks, fields = is_own.cumsum() - 1, []
        for owners in (of_rows, of_priors):
            (places,) = is_own[owners].nonzero()
            fields += [places, ranks[owners[places]]]
        (columns,) = is_own[of_columns].nonzero()
        columns = columns[of_columns[columns].argsort(kind="stable")].reshape(-1, dimensions)
        yield Units(*(torch.as_tensor(each, device="cpu") for each in (columns, *fields)))
