"""A Hessian's sparsity pattern, by group testing, and its colouring (Coleman and Moré, 1984)."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

# Which gradients (m, size) respond when the coordinates of each of m buckets move. The argument
# gives each coordinate's bucket, or −1 to leave it still.
Probe = Callable[[np.ndarray, int], np.ndarray]

# Buckets for a first look at how many neighbours each coordinate has.
_FIRST_BUCKETS = 16
# A row is decoded from shared buckets only while most of them leave it dark.
_MAX_LIT_SHARE = 0.4
# Rounds that only weed out false neighbours, which cost time and nothing else.
_PURGES = 2


def find_pattern(
    probe: Probe, size: int, likely_hubs: np.ndarray, free: int, most: int
) -> sparse.csr_matrix | None:
    """The symmetric pattern of the Hessian, or None if it would take more than `most` probes.

    Up to `free` probes cost next to nothing. Beyond that, coordinates with many neighbours are
    moved one by one, and the others in buckets, whose members a few rounds tell apart.
    """
    found, buckets = [], _FIRST_BUCKETS
    rest, hubs = np.arange(size), np.arange(size) if size <= free else likely_hubs
    while True:
        if (most := most - len(hubs)) < 0:
            return None
        if len(hubs):
            which, rows = np.nonzero(probe(_assigned(size, hubs, np.arange(len(hubs))), len(hubs)))
            found.append((rows, hubs[which]))
            rest = np.setdiff1d(rest, hubs, assume_unique=True)
        if not len(rest):
            break
        lit = _lit(probe, size, rest, _hashed(len(rest), buckets), buckets).sum(0)
        is_busy = lit > _MAX_LIT_SHARE * buckets
        cost = buckets * (math.log2(len(rest)) / 2 + _PURGES)
        if len(rest) <= cost:
            hubs = rest
        elif not is_busy.any():
            found.append(_decoded(probe, size, rest, buckets, int(lit.max())))
            break
        elif is_busy.sum() <= cost:
            hubs = rest[is_busy]
        else:
            hubs, buckets, most = rest[:0], 2 * buckets, most - buckets
    rows, columns = (np.concatenate(side) for side in zip(*found, strict=True))
    seen = sparse.csr_matrix((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return (seen + seen.T + sparse.identity(size, dtype=bool)).tocsr()


def _assigned(size: int, members: np.ndarray, buckets: np.ndarray) -> np.ndarray:
    assigned = np.full(size, -1)
    assigned[members] = buckets
    return assigned


def _hashed(count: int, buckets: int) -> np.ndarray:
    return torch.randperm(count, device="cpu").numpy() % buckets


def _lit(probe: Probe, size: int, members: np.ndarray, own: np.ndarray, buckets: int) -> np.ndarray:
    return probe(_assigned(size, members, own), buckets)[:, members]


def _decoded(
    probe: Probe, size: int, members: np.ndarray, buckets: int, busiest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's neighbours, narrowed down from wide blocks of columns to single ones."""
    count = len(members)
    is_lone = busiest <= 1  # a second look must agree
    if is_lone and _lit(probe, size, members, _hashed(count, buckets), buckets).sum(0).max() <= 1:
        return members, members
    # A false block survives a round with chance busiest / buckets, and must not multiply.
    parts = min(8, max(2, int(0.8 * buckets / max(busiest, 1))))
    levels = math.ceil(math.log(count, parts))
    rows, blocks = np.arange(count), np.zeros(count, int)
    for level in range(levels + _PURGES):
        width = parts ** max(levels - 1 - level, 0)
        total = math.ceil(count / width)
        if level < levels:
            rows, blocks = rows.repeat(parts), (parts * blocks[:, None] + np.arange(parts)).ravel()
            rows, blocks = rows[blocks < total], blocks[blocks < total]
        own = _hashed(total, buckets)
        kept = _lit(probe, size, members, own[np.arange(count) // width], buckets)[
            own[blocks], rows
        ]
        rows, blocks = rows[kept], blocks[kept]
    is_mutual = np.isin(rows * count + blocks, blocks * count + rows)
    return members[rows[is_mutual]], members[blocks[is_mutual]]


def colour(pattern: sparse.csr_matrix) -> tuple[Tensor, Tensor]:
    """Groups of columns that can be moved together, and each coordinate's rank.

    An entry is read where its lower-ranked coordinate responds to the higher-ranked one, which
    is alone in its group among that coordinate's neighbours. So a hub costs one group.
    """
    order = np.argsort(-np.diff(pattern.indptr), kind="stable")
    ranks = np.empty_like(order)
    ranks[order] = np.arange(len(order))
    ranked = pattern[order][:, order]
    starts, indices = ranked.indptr.tolist(), ranked.indices.tolist()
    colours, taken = [], [0] * len(order)  # as bits: the groups that each row reads from
    for own in range(len(order)):
        neighbours, forbidden = indices[starts[own] : starts[own + 1]], 0
        for row in neighbours:
            forbidden |= taken[row]
        bit = ~forbidden & (forbidden + 1)
        colours.append(bit.bit_length() - 1)
        for row in neighbours:
            if row >= own:
                taken[row] |= bit
    return torch.tensor(colours)[ranks], torch.from_numpy(ranks)
