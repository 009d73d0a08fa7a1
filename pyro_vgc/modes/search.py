"""Iterated multistart optimisation: new starts from the known modes, until no more turn up."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..density.target import Target
from ..optimize.newton import Mode
from .settings import SEARCH
from .symmetries import Relabeller

# Candidate symmetries, and the numbers that trying them may touch.
_FEWEST_CANDIDATES, _MOST_CANDIDATES, _CANDIDATE_ELEMENTS = 12, 200, 2**22
# In nats: the least dip that parts two modes, and the most that an exact symmetry changes.
_DIP, _EXACT = 0.01, 0.002
# An image is worth climbing from within this many nats, or this share of the dip on the way.
_NEAR_NATS, _NEAR_SHARE, _MOST_IMAGES = 12.0, 0.3, 8
# Ends of two climbs that are closer than this many standard deviations are one mode.
_SAME = 1.0
# Where a dip is sought between two modes. A narrow one's lies close by it.
_BETWEEN = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97)


class Orbit(NamedTuple):
    """A mode, and the codes and places of its images under exact symmetries, itself first."""

    mode: Mode
    codes: Tensor
    places: Tensor
    # Images under what are only nearly symmetries.
    near_images: Tensor


def search(
    target: Target,
    modes: Sequence[Mode],
    symmetries: Relabeller,
    new_starts: Callable[[list[Mode], bool], Tensor],
    climb: Callable[[Tensor], list[Mode]],
) -> tuple[list[Orbit], bool]:
    """The modes that matter, heaviest first, and whether the search came to an end.

    `new_starts` proposes starts, given the new modes and whether several have mattered so far.
    """
    candidates = symmetry_candidates(target, symmetries)
    orbits: list[Orbit] = []
    for round_ in range(SEARCH.rounds):
        top = max(mode.log_mass for mode in [*modes, *(orbit.mode for orbit in orbits)])
        orbits, new = [o for o in orbits if o.mode.log_mass >= top - SEARCH.matters], []
        for mode in sorted(modes, key=lambda mode: -mode.log_mass):
            if mode.log_mass >= top - SEARCH.matters and not _is_among(target, mode, orbits):
                new.append(_orbit(target, mode, symmetries, candidates))
                orbits.append(new[-1])
        orbits.sort(key=lambda orbit: -orbit.mode.log_mass)
        count = sum(len(orbit.codes) for orbit in orbits)
        if len(orbits) > SEARCH.most_orbits or count > SEARCH.most_modes:
            break
        if not new:
            return orbits, True
        more = new_starts([orbit.mode for orbit in new], round_ > 0 or len(orbits) > 1)
        starts = torch.cat([more, *(orbit.near_images for orbit in new)])
        if not len(starts) or not (modes := [mode for mode in climb(starts) if mode.converged]):
            return orbits, True
    return orbits, False


def symmetry_candidates(target: Target, symmetries: Relabeller) -> Tensor:
    most = min(_MOST_CANDIDATES, max(_FEWEST_CANDIDATES, _CANDIDATE_ELEMENTS // target.elements))
    return symmetries.candidates(_FEWEST_CANDIDATES if target.why_slow else most)


def are_exact(target: Target, symmetries: Relabeller, codes: Tensor, points: Tensor) -> Tensor:
    """For each code, whether it leaves the density as it is at all these points."""
    images = (symmetries(code[None], points) for code in codes)
    heights = target(torch.cat([points, *images])).view(-1, len(points))
    slack = _EXACT + 10 * torch.finfo(points.dtype).eps * heights[0].abs()
    return ((heights[1:] - heights[0]).abs() < slack).all(1).cpu()


def _is_among(target: Target, mode: Mode, orbits: Sequence[Orbit]) -> bool:
    if not orbits:
        return False
    point, scale = mode.gaussian.loc, mode.gaussian.scale
    places = torch.cat([orbit.places for orbit in orbits])
    nearest = ((places - point) / scale).abs().amax(1).topk(min(3, len(places)), largest=False)[1]
    scales = torch.cat([o.mode.gaussian.scale.expand_as(o.places) for o in orbits])[nearest]
    if ((places[nearest] - point).abs() < _SAME * torch.minimum(scale, scales)).all(1).any():
        return True
    shares = point.new_tensor([0.0, *_BETWEEN, 1.0])[:, None, None]
    heights = target(torch.lerp(point, places[nearest], shares).flatten(0, 1)).view(len(shares), -1)
    return bool((heights[1:-1].amin(0) > heights[[0, -1]].amin(0) - _DIP).any())


def _orbit(target: Target, mode: Mode, symmetries: Relabeller, candidates: Tensor) -> Orbit:
    gaussian, codes = mode.gaussian, [symmetries.identity]
    point = gaussian.loc[None]
    if not len(candidates):
        return Orbit(mode, codes[0][None], point, point[:0])
    images = symmetries(candidates, point)
    heights = target(torch.cat([point, images, (point + images) / 2]))
    drop, dip = (heights[0] - heights[1:]).nan_to_num(torch.inf, torch.inf).chunk(2)
    is_near = (drop < _NEAR_NATS) | ((drop < _NEAR_SHARE * dip) & dip.isfinite())
    is_near &= (dip > drop.clamp(min=0) + _DIP) & (
        gaussian.whiten(images - point).abs() > _SAME / 2
    ).any(1)
    candidates, images, drop = candidates[is_near.cpu()], images[is_near], drop[is_near]
    if not len(candidates):
        return Orbit(mode, codes[0][None], point, point[:0])
    trials = point + gaussian.colour(torch.randn(4, point.shape[1]).to(point))
    is_exact = are_exact(target, symmetries, candidates, trials).to(point.device)
    places = point
    for code in codes:  # it grows until the group is closed
        for generator in candidates[is_exact.cpu()] if len(codes) <= SEARCH.most_modes else ():
            image = symmetries((product := symmetries.then(code, generator))[None], point)
            if (gaussian.whiten(places - image).abs() > _SAME / 4).any(1).all():
                codes.append(product)
                places = torch.cat([places, image])
    near_images = images[~is_exact][drop[~is_exact].argsort()[:_MOST_IMAGES]]
    return Orbit(mode, torch.stack(codes), places, near_images)
