"""What the algorithms need to know of a posterior."""

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor


class Target(Protocol):
    """An unnormalised log density over points of shape (n, p); NaN where it cannot be found."""

    def __call__(self, points: Tensor) -> Tensor: ...

    def value_and_gradient(
        self, points: Tensor, parameters: Sequence[Tensor] = ()
    ) -> tuple[Tensor, Tensor]: ...

    def hessian(self, points: Tensor) -> tuple[Tensor, Tensor]: ...
