"""Whether a batch of draws gives each site what a plain run does: its density, or its value.

`audit.py` compares their sum, for a fit. This is for what is read from the draws afterwards.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..family.normal import widest_dtype
from ..randomness import aside
from . import density
from .batching import MODEL_FAILURES, Batched, quietly
from .program import Program, Visit
from .shortcuts import FAULTS, PLAIN

# Of an entry, and of the largest entry of its site.
_TOLERANCE, _OF_LARGEST = 1e-3, 1e-5

# It takes a program, and one row of each input.
Runner = Callable[..., dict[str, Visit]]


class Holding(Messenger):
    """Sites that would be drawn take these values, so that two runs can be compared."""

    def __init__(self, values: Mapping[str, Tensor]) -> None:
        super().__init__()
        self.values = values

    def _pyro_sample(self, msg: Any) -> None:
        if msg["value"] is None and msg["name"] in self.values:
            msg["value"] = self.values[msg["name"]]


def _sites(run: Runner, program: Program, *row: Tensor) -> dict[str, Tensor]:
    found = {}
    for name, visit in run(program, *row).items():
        with suppress(NotImplementedError):  # some distributions can only be drawn from
            found[name] = visit.value if visit.is_record else density.log_prob(visit)
    return found


def _agree(found: Mapping[str, Tensor], known: Mapping[str, Tensor]) -> bool:
    for name, value in known.items():
        if not value.numel():
            continue
        dtype = value.dtype if value.is_complex() else widest_dtype(value.device)
        own, other = found[name].to(dtype), value.to(dtype)
        slack = _TOLERANCE + _OF_LARGEST * float(other.abs().nan_to_num(0.0, 0.0).max())
        if not torch.allclose(own, other, _TOLERANCE, slack, equal_nan=True):
            return False
    return True


@torch.no_grad()
def faithful_program(program: Program, run: Runner, inputs: Sequence[Tensor]) -> Program:
    """The program, less any shortcut that changes a site at these few rows of the inputs."""
    plain, rows = replace(program, dropped=PLAIN), list(zip(*inputs, strict=True))
    if program.dropped >= PLAIN:
        return program

    def is_right(own: Program) -> bool:
        found = Batched(partial(_sites, run, own), *rows[0], randomness="different")(*inputs)
        for index, row in enumerate(rows):
            sites = {name: values[index] for name, values in found.items()}
            if _agree(sites, known[index]):
                continue
            # The model may draw noise of its own, or float32 may spoil Pyro's sums.
            if not _agree(_sites(run, plain, *row), known[index]):
                return True
            wide = replace(plain, in_float64=True)
            if plain.in_float64 or not _agree(sites, _sites(run, wide, *row)):
                return False
        return True

    with aside(), quietly():
        try:
            known = [_sites(run, plain, *row) for row in rows]
        except MODEL_FAILURES:  # which the reading itself will report
            return program
        for own in (program, replace(program, dropped=program.dropped | {"densities"})):
            with suppress(*FAULTS):
                if is_right(own):
                    return own
    return plain
