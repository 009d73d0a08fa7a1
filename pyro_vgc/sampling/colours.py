"""Sets of coordinates that share no term of the density, and so can accept or reject one by one.

Each coordinate's index is spelt out in binary: for each bit, those that have it move, and then
those that lack it. A term that responds to both has more than one coordinate of the set.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

# Each colour costs a run of the model in every sweep.
_MOST_IN_GROUP = 6

# From points (n, p), the density's terms in blocks (n, t).
TermsOf = Callable[[Tensor], list[Tensor]]


class Colour(NamedTuple):
    columns: slice
    size: int
    # For each block that it touches: each term's coordinate, or `size` if it has none.
    # None stands for a block with one term for each coordinate, in their order.
    owners: dict[int, Tensor | None]

    def gains(self, new: Sequence[Tensor], old: Sequence[Tensor]) -> Tensor:
        """Each coordinate's own share (n, size) of the change in the density."""
        total = None
        for block, owners in self.owners.items():
            change = new[block] - old[block]
            if owners is not None:
                sums = change.new_zeros(len(change), self.size + 1)
                change = sums.scatter_add_(1, owners.expand_as(change), change)[:, :-1]
            total = change if total is None else total + change
        assert total is not None
        return total

    def merged(
        self, accepted: Tensor, new: Sequence[Tensor], old: Sequence[Tensor]
    ) -> list[Tensor]:
        """The terms, once these coordinates (n, size) have moved."""
        found, padded = [*old], torch.nn.functional.pad(accepted, (0, 1))
        for block, owners in self.owners.items():
            is_new = accepted if owners is None else padded.index_select(1, owners)
            found[block] = new[block].where(is_new, old[block])
        return found


def colour_of(terms_of: TermsOf, points: Tensor, moved: Tensor, columns: slice) -> Colour | None:
    """None if these columns share a term. `moved` differs from `points` (n, p) in all of them.

    At any one point, some of many terms would stay the same by chance.
    """
    size = points[:, columns].shape[1]
    ranks = torch.arange(size, device=points.device)
    indices: dict[int, Tensor] = {}
    is_touched: dict[int, Tensor] = {}
    for bit in range(max(1, (size - 1).bit_length())):
        has_bit, probes = ranks.bitwise_right_shift(bit) % 2 == 1, points.repeat(3, 1, 1)
        is_moved = torch.stack([has_bit, ~has_bit])[:, None]
        probes[1:, :, columns] = moved[:, columns].where(is_moved, points[:, columns])
        for block, found in enumerate(terms_of(probes.flatten(0, 1))):
            terms = found.unflatten(0, (3, -1))
            # Rows of a batch may be rounded differently.
            slack = 8 * torch.finfo(points.dtype).eps * terms[0].abs()
            with_bit, without = (~((terms[1:] - terms[0]).abs() <= slack)).any(1)
            if (with_bit & without).any():
                return None
            indices[block] = indices.get(block, 0) + with_bit * 2**bit
            is_touched[block] = with_bit | without | is_touched.get(block, with_bit)
    owners = {
        b: index.where(is_touched[b], size) for b, index in indices.items() if is_touched[b].any()
    }
    if not owners or any((own > size).any() for own in owners.values()):
        return None
    return Colour(
        columns, size, {b: None if own.equal(ranks) else own for b, own in owners.items()}
    )


def colours_of(
    terms_of: TermsOf, points: Tensor, moved: Tensor, span: slice, shape: Sequence[int]
) -> list[Colour] | None:
    """A site as one colour; or else one for each entry of its last or its first dimension."""
    size, splits = span.stop - span.start, [[span]]
    if len(shape) > 1 and shape[-1] <= _MOST_IN_GROUP:
        splits.append([slice(span.start + k, span.stop, shape[-1]) for k in range(shape[-1])])
    if len(shape) > 1 and shape[0] <= _MOST_IN_GROUP:
        edges = range(span.start, span.stop, length := size // shape[0])
        splits.append([slice(edge, edge + length) for edge in edges])
    for split in splits:
        found = []
        for columns in split:
            if (colour := colour_of(terms_of, points, moved, columns)) is None:
                break
            found.append(colour)
        else:
            return found
    return None
