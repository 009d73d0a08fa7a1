"""Words for the pattern of a field's factor."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..family.links import Links

# A coordinate is shared if it reaches this many others, and this many times the usual number.
_SHARED_REACH, _SHARED_RATIO = 8, 4
# Blocks are small up to this size, and a chain's coordinates have up to this many links each.
_SMALL_BLOCK, _CHAIN_LINKS = 12, 2.5
# The share of a field that its chains may have in common.
_MOST_SHARED = 0.1
# The share of blocks that may be joined by a false link, which the probes sometimes leave.
_STRAY = 0.05


def describe(links: Links) -> str:
    rows, columns, size = links.rows.cpu().numpy(), links.columns.cpu().numpy(), links.size
    if size > 2 and links.count > 0.4 * size * (size - 1):
        return "all linked to one another"
    reach = np.bincount(np.append(rows, columns), minlength=size)
    is_shared = reach >= min(max(_SHARED_REACH, _SHARED_RATIO * np.median(reach)), max(size - 1, 2))
    own = ~is_shared[rows] & ~is_shared[columns]
    graph = sparse.coo_matrix((np.ones(own.sum()), (rows[own], columns[own])), (size, size))
    blocks = np.bincount(connected_components(graph, directed=False)[1][~is_shared], minlength=1)
    if blocks.max() <= _SMALL_BLOCK:
        counted = f"in {np.count_nonzero(blocks):,} independent blocks of up to {blocks.max()}"
        words = counted if (blocks > 1).mean() > _STRAY else "in independent groups"
    elif own.sum() > _CHAIN_LINKS * size or is_shared.sum() > _MOST_SHARED * size:
        return "each linked to a few others"  # whose factor's cuts only look shared
    else:
        words = "chained or nested"
    return f"{words}, apart from {is_shared.sum():,} common to all" if is_shared.any() else words
