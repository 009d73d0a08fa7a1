"""The log joint as one minibatch estimates it, over the coordinates of all rows."""

from typing import Literal

import torch
from torch import Tensor

from ..density.target import Target
from .batching import Batched, quietly
from .enumeration import visit_enumerating
from .layout import Layout
from .log_joint import log_joint_of
from .program import Program

# Data are read once for many draws, so each of their numbers counts for this much of one.
_DATA_WEIGHT = 1 / 16


def batch_log_joint(layout: Layout, program: Program, point: Tensor) -> Tensor:
    """At a point (p,). Subsampling scales a site's Jacobian as it does its density."""
    visits = visit_enumerating(layout, program, point)
    # As in `LogJoint`, data still count under a block that splits a model among guides.
    if not any(v.is_hidden and not v.message["is_observed"] for v in visits.values()):
        visits = {name: visit for name, visit in visits.items() if not visit.is_hidden}
    return log_joint_of(layout, program, visits)


def work_of(layout: Layout, program: Program, point: Tensor) -> int:
    """About how many numbers one draw's gradient touches."""
    sizes: list[float] = [layout.size]

    def count(tensor: Tensor) -> Tensor:
        sizes.append(tensor.numel() * (1 if tensor.requires_grad else _DATA_WEIGHT))
        return tensor.detach()

    counting = torch.autograd.graph.saved_tensors_hooks(count, lambda tensor: tensor)
    with torch.enable_grad(), counting, quietly():
        batch_log_joint(layout, program, point.clone().requires_grad_())
    return int(sum(sizes))


class BatchJoint(Target):
    """That of whichever batch `program` is set to: how to batch the draws is found only once."""

    def __init__(
        self,
        layout: Layout,
        program: Program,
        example: Tensor,
        randomness: Literal["same", "different"] = "different",
    ) -> None:
        self.program = program

        def at(point: Tensor) -> dict[str, Tensor]:
            return {"log_joint": batch_log_joint(layout, self.program, point)}

        self.batched = Batched(at, example, randomness=randomness)
        elements = work_of(layout, program, example)
        super().__init__(lambda points: self.batched(points)["log_joint"], elements)
