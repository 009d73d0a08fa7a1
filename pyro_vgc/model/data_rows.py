"""The rows of a model's data: which sites describe each, its log likelihood, and its mask."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from . import density, pointwise
from .discrete import held_out_log_prob, log_prob_by_plate
from .program import Visit, base_distribution, has_hidden_latents, skips_rows
from .ranges import with_walls
from .readout import Readout


class Block(NamedTuple):
    """Sites that share their rows. `shape` broadcasts with their densities."""

    sites: tuple[str, ...]
    shape: tuple[int, ...]
    plates: frozenset[tuple[str, int]]
    # The names of the dimensions of `shape` that are the rows.
    names: tuple[str, ...]

    def summed(self, terms: Tensor, run: Mapping[str, Visit]) -> Tensor:
        """One for each row, in the plates' own order."""
        terms = terms.expand(torch.broadcast_shapes(terms.shape, self.shape)).sum_to_size(
            self.shape
        )
        visit = run[self.sites[0]]
        own = {name: rows for name, rows in visit.rows.items() if name in self.names}
        return replace(visit, rows=own).in_row_order(terms, 0).reshape(-1)


class DataRows:
    """Blocks follow one another. Of all their places, `kept` are those that hold any data."""

    def __init__(self, readout: Readout, sites: Sequence[str]) -> None:
        if skips_rows(readout.visits) or has_hidden_latents(readout.visits):
            raise ValueError(
                "cross-validation needs the whole model on all its rows, and this one sees a "
                "minibatch or hides latent sites. Fit it with arguments that cover every row."
            )
        visits = {name: readout.visits[name] for name in sites}
        self.blocks, shown = _blocks(visits), pointwise.data_points(visits)
        self.sizes = [math.prod(block.shape) for block in self.blocks]
        counts = [
            sum(b.summed(shown[name].float(), visits) for name in b.sites) for b in self.blocks
        ]
        self.kept = torch.cat([*map(torch.as_tensor, counts)]).nonzero()[:, 0]
        if len(self.kept) < 2:
            raise ValueError(
                f"the sites {list(sites)} have fewer than two rows of data, so none can be left "
                "out. Put the observations in a pyro.plate."
            )

    def __len__(self) -> int:
        return len(self.kept)

    def masks(self, is_left_out: Tensor) -> dict[str, Tensor]:
        """By site: False for these rows (r,), and True elsewhere."""
        places = self.kept.new_ones(sum(self.sizes), dtype=torch.bool)
        places[self.kept] = ~is_left_out.to(places)
        pairs = zip(self.blocks, places.split(self.sizes), strict=True)
        return {n: own.view(b.shape) for b, own in pairs for n in b.sites if not own.all()}

    def terms(self, run: Mapping[str, Visit], masks: Mapping[str, Tensor]) -> Tensor:
        """Of a run under enumeration: each row's log likelihood, given the other unmasked rows."""
        found, alone = [], [b.sites[0] for b in self.blocks if _is_one_site(b, run)]
        has_states = any(visit.role == "enumerated" for visit in run.values())
        masks = {name: run[name].visited(mask) for name, mask in masks.items()}
        given = held_out_log_prob(run, alone, masks) if has_states and alone else {}
        for block in self.blocks:
            scale = run[block.sites[0]].message["scale"]
            if not has_states:
                parts = [density.log_prob(run[n]) * run[n].message["scale"] for n in block.sites]
            elif block.sites[0] in given:
                parts = [given[block.sites[0]] * scale]
            else:
                parts = log_prob_by_plate(run, block.sites, block.plates)
            parts += [with_walls(parts[0].new_zeros(()), run[name]) for name in block.sites]
            found.append(torch.stack([block.summed(part, run) for part in parts]).sum(0))
        return torch.cat(found)[self.kept].nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _is_one_site(block: Block, run: Mapping[str, Visit]) -> bool:
    return len(block.sites) == 1 and run[block.sites[0]].plates == block.plates


def _blocks(visits: Mapping[str, Visit]) -> list[Block]:
    """Sites that share a plate share their rows, which are those of the plates that all are in."""
    plates = {name: visit.plates for name, visit in visits.items()}
    kinds, members = set(plates.values()), dict[frozenset[tuple[str, int]] | str, list[str]]()
    for name, own in plates.items():
        common = own.intersection(*(other for other in kinds if other & own))
        if own and not common:
            raise _untold(name, "crosses plates that other sites have apart", visits)
        members.setdefault(common or name, []).append(name)
    return [
        _unplated(key, visits) if isinstance(key, str) else _plated(key, sites, visits[sites[0]])
        for key, sites in members.items()
    ]


def _plated(plates: frozenset[tuple[str, int]], sites: Sequence[str], visit: Visit) -> Block:
    frames = sorted(
        (f for f in visit.frames if (f.name, f.counter or 0) in plates), key=lambda f: f.dim
    )
    shape = [1] * (-frames[0].dim if frames else 0)
    for frame in frames:
        shape[frame.dim] = frame.size
    return Block(tuple(sites), tuple(shape), plates, tuple(frame.name for frame in frames))


def _unplated(name: str, visits: Mapping[str, Visit]) -> Block:
    visit, shape = visits[name], density.log_prob(visits[name]).shape
    if shape.numel() > 1 and len(visits) > 1:
        raise _untold(name, "is in no plate, so its rows may or may not be another site's", {})
    if shape.numel() == 1:
        if visit.role == "factor":
            raise _untold(name, "is one sum", visits)
        if visit.value.numel() > 1 and len(visits) == 1:
            is_joint = base_distribution(visit.fn).event_shape
            raise _untold(name, "has one joint density" if is_joint else "uses to_event", visits)
        if any(other.frames for other in visits.values()):
            raise _untold(name, "is one term outside the plates, which may be a constraint", visits)
    return Block(
        (name,), tuple(shape), frozenset(), tuple(f"{name}_dim_{k}" for k in range(len(shape)))
    )


def _untold(name: str, why: str, visits: Mapping[str, Visit]) -> ValueError:
    others = [other for other in visits if other != name]
    listing = f", or list only the data, as in log_likelihood={others[:5]}" if others else ""
    return ValueError(
        f"the rows cannot be told apart, because site {name!r} {why}. Give it one term for each "
        f"row, inside a pyro.plate{listing}."
    )
