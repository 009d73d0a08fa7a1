"""A model rebuilt from a layout, for results when the real model or its arguments are missing."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any

import pyro
import pyro.distributions as dist
import torch

from .layout import Layout, Site


class _Recorded(dist.TorchDistribution):
    """Only the shape and support of a site."""

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012

    def __init__(self, site: Site, batch_shape: torch.Size) -> None:
        self.site = site
        event_shape = torch.Size(site.shape[len(site.shape) - site.event_dim :])
        super().__init__(batch_shape, event_shape, validate_args=False)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "_Recorded":
        return _Recorded(self.site, torch.Size(batch_shape))

    @property
    def support(self) -> Any:
        return self.site.support


def stand_in_model(layout: Layout) -> Callable[..., None]:
    def model(*args: Any, **kwargs: Any) -> None:
        plates: dict[str, Any] = {}
        for site in layout.sites.values():
            if site.support is None or site.is_dependent:
                raise ValueError(
                    f"the support of site {site.name!r} can only be found by running the model. "
                    "Pass the model's arguments; after unpickling, set guide.model = model first."
                )
            batch_shape = list(site.shape[: len(site.shape) - site.event_dim])
            with ExitStack() as stack:
                for name, dim in site.plates:
                    if name not in plates:
                        plates[name] = pyro.plate(name, batch_shape[dim], dim=dim)
                    batch_shape[dim] = len(stack.enter_context(plates[name]))
                pyro.sample(site.name, _Recorded(site, torch.Size(batch_shape)))

    return model
