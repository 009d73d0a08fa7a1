"""How many independent draws would give a mean as precisely as a result's draws do."""

import torch
from torch import Tensor

from ..density.target import by_chunks
from ..memory import CHUNK_ELEMENTS
from ..sampling.chains import effective_size
from ..sampling.draws import Draws
from .diagnostics import Diagnostics

# Draws of a chain that show its autocorrelation.
_SHORTEST = 4


def effective_draws(values: Tensor, draws: Draws | None, diagnostics: Diagnostics | None) -> Tensor:
    """For each column of values (n, m) of these draws, on the CPU. It is never more than n."""
    count = len(values)
    width = max(1, CHUNK_ELEMENTS // count)
    if draws is None or count // draws.chains < _SHORTEST:
        return values.new_full(values.shape[1:], count)
    if draws.chains > 1:
        chains = values.T.unflatten(1, (draws.chains, -1))
        (found,) = by_chunks(lambda piece: [effective_size(piece.contiguous())], width, chains)
        return found.abs().clamp(max=count)
    # Resampling repeats a draw in proportion to its weight.
    copies = _copies(draws).to(values)

    def of_resampled(piece: Tensor) -> list[Tensor]:
        squares = (piece - piece.mean(1, keepdim=True)).square_()
        return [count * squares.sum(1) / (squares @ copies)]

    (found,) = by_chunks(of_resampled, width, values.T)
    # Chains of several modes have been shuffled into one.
    is_mixed = diagnostics and diagnostics.correction == "mcmc"
    return found.clamp(max=(is_mixed and diagnostics and diagnostics.ess) or count)


def _copies(draws: Draws) -> Tensor:
    """How often each draw occurs."""
    keys = [draws.points[:, :8]]
    if draws.noise is not None:
        keys.append(
            draws.noise[:, :8] if draws.places is None else draws.noise[:, :8][draws.places]
        )
    _, which, counts = (
        torch.cat(keys, 1).cpu().unique(dim=0, return_inverse=True, return_counts=True)
    )
    found: Tensor = counts[which]
    return found
