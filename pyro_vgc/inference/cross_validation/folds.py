"""Which rows each fold leaves out."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ...model.data_rows import DataRows


def split(rows: DataRows, folds: int, groups: Any, seed: int) -> Tensor:
    """Each row's fold (r,). Groups are dealt out at random, so that folds have as many each."""
    codes = np.arange(len(rows)) if groups is None else _codes(rows, groups)
    order = np.random.default_rng(seed).permutation(codes.max() + 1)
    return torch.as_tensor(order[codes] % folds, device="cpu")


def _codes(rows: DataRows, groups: Any) -> np.ndarray:
    """By first appearance, so that the labels themselves do not change the split."""
    if isinstance(groups, str):
        raise ValueError(
            f"groups takes each row's label: pass the column {groups!r}, not its name."
        )
    if isinstance(groups, Mapping):
        keys = [[*block.names, *block.sites] for block in rows.blocks]
        given = [next((groups[key] for key in own if key in groups), None) for own in keys]
        for own, labels in zip(keys, given, strict=True):
            if labels is None:
                raise ValueError(
                    f"groups has no labels for {own[0]!r}. Give one for each of its rows."
                )
        pieces = [_flat(labels, b.shape) for labels, b in zip(given, rows.blocks, strict=True)]
        labels = np.concatenate([piece.astype(object) for piece in pieces])
    else:
        labels = _flat(groups, rows.blocks[0].shape if len(rows.blocks) == 1 else ())
    if len(labels) == sum(rows.sizes):
        labels = labels[rows.kept.cpu().numpy()]
    if len(labels) != len(rows):
        raise ValueError(
            f"groups must have a label for each of the {sum(rows.sizes)} rows of "
            f"{[site for block in rows.blocks for site in block.sites][:5]}; got {len(labels)}."
        )
    codes: np.ndarray = pd.factorize(labels)[0]
    if codes.min() < 0 or codes.max() < 1:
        raise ValueError(
            "groups must have at least two different labels, and none that is missing."
        )
    return codes


def _flat(labels: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Those along one plate of several are repeated along the others."""
    found = np.asarray(labels.detach().cpu() if isinstance(labels, Tensor) else labels)
    if found.ndim == 1 and shape.count(len(found)) == 1:
        found = found.reshape([size if size == len(found) else 1 for size in shape])
    if found.ndim == len(shape) > 1 and all(
        a in (1, b) for a, b in zip(found.shape, shape, strict=True)
    ):
        found = np.broadcast_to(found, shape)
    return found.ravel()
