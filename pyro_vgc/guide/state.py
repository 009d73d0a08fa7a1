"""The entry of a `state_dict` from which a new guide rebuilds its parameters.

It is JSON in a tensor of bytes, so that it loads with `weights_only=True`.
"""

import json
from typing import Any

import torch
from torch import Tensor

from ..model.layout import Layout
from ..variational.build import blueprint
from ..variational.options import Options

VERSION = 3


def describe_nothing() -> Tensor:
    return _as_tensor({})


def describe(layout: Layout, options: Options, like: Tensor) -> Tensor:
    description = {
        "dtype": str(like.dtype).removeprefix("torch."),
        "layout": layout.to_json(),
        "blueprint": blueprint(layout, options),
    }
    return _as_tensor(description).to(like.device)


def _as_tensor(description: dict[str, Any]) -> Tensor:
    text = bytearray(json.dumps({"version": VERSION, **description}).encode())
    return torch.frombuffer(text, dtype=torch.uint8).clone()


def read(tensor: Tensor, options: Options, own: Layout | None) -> tuple[Layout, Tensor] | None:
    """The layout and an empty tensor of the saved dtype, unless the guide had not seen its model.

    Raises if the saved parameters would mean something else with these options or `own` layout.
    """
    description = json.loads(tensor.cpu().numpy().tobytes())
    if description["version"] > VERSION:
        raise ValueError("this state was saved by a newer pyro-vgc. Upgrade to load it.")
    if "layout" not in description:
        return None
    like = tensor.new_empty(0, dtype=getattr(torch, description["dtype"]))
    layout = Layout.from_json(description["layout"], like)
    if own is not None:  # the saved copula stands, whichever this guide would have chosen
        layout = own.with_choices(layout.choices)
    saved, here = description["blueprint"], blueprint(layout, options)
    for what in saved | here:
        if saved.get(what) != here.get(what):
            raise ValueError(
                f"the saved state does not fit this guide: {what} was saved as "
                f"[{saved.get(what, 'absent')}] and here is [{here.get(what, 'absent')}]. "
                "Build the guide with the model and the options that it was saved with."
            )
    return layout, like
