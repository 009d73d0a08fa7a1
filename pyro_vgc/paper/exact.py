"""What the tools ask of a guide: that its model has one exact density."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..guide import AutoGaussianCopulaBP, approximation_of
from ..guide.fitted import Fitted
from ..model.log_joint import LogJoint


def exact_view(
    guide: AutoGaussianCopulaBP, args: Sequence[Any], kwargs: Mapping[str, Any], tool: str
) -> tuple[Fitted, LogJoint]:
    """The guide as it stands, and its model's log joint on all the data."""
    fitted = approximation_of(guide).bound(args, kwargs)
    if fitted.readout.program.model is not guide.model:  # a stand-in, which has only supports
        raise ValueError(
            f"{tool} needs the model's density, and this guide was loaded without its model or "
            "its arguments. Set guide.model, and pass the model's arguments."
        )
    if not fitted.readout.has_log_joint:
        raise ValueError(
            f"{tool} needs the whole model's density. Pass arguments that cover every row, and "
            "use a guide over all the latent sites."
        )
    return fitted, fitted.readout.log_joint()
