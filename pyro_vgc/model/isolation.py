"""What keeps our runs of a model from the user's process, and the user's handlers from them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from pyro.distributions import util as distribution_util
from pyro.poutine import runtime
from pyro.poutine.messenger import Messenger
from pyro.poutine.seed_messenger import SeedMessenger
from pyro.poutine.subsample_messenger import SubsampleMessenger
from pyro.util import get_rng_state, set_rng_state
from torch.distributions import Distribution
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.nn.parameter import is_lazy


def broadcast_shapes(*shapes: Any) -> torch.Size:
    try:
        return torch.Size(np.broadcast_shapes(*shapes))
    except ValueError as error:
        raise RuntimeError(str(error)) from None


class _Noted:
    """A validation flag that is off, and notes the distributions that look at it.

    It is 0, since `expand` copies it, and False would pass for the user's `validate_args=False`.
    """

    def __init__(self, askers: list[Distribution]) -> None:
        self.askers = askers

    def __get__(self, distribution: Distribution | None, _: type) -> int:
        if distribution is not None:
            self.askers.append(distribution)
        return 0


@contextmanager
def unvalidated(askers: list[Distribution] | None = None) -> Iterator[None]:
    """Validation branches on values, which batching forbids, and it costs time.

    `askers` collects the distributions that would have been validated.
    """
    before = vars(Distribution)["_validate_args"], distribution_util._VALIDATION_ENABLED
    flag: Any = _Noted(askers) if askers is not None and before[1] else 0
    try:
        Distribution._validate_args, distribution_util._VALIDATION_ENABLED = flag, False
        yield
    finally:
        Distribution._validate_args, distribution_util._VALIDATION_ENABLED = before


@contextmanager
def without_handlers() -> Iterator[None]:
    """No outer handlers or plates; they are put back afterwards."""
    handlers, dims = runtime._PYRO_STACK[:], runtime._DIM_ALLOCATOR._stack
    enumeration = vars(runtime._ENUM_ALLOCATOR).copy()
    try:
        runtime._PYRO_STACK.clear()
        runtime._DIM_ALLOCATOR._stack = []
        yield
    finally:
        runtime._PYRO_STACK[:], runtime._DIM_ALLOCATOR._stack = handlers, dims
        runtime._ENUM_ALLOCATOR.__dict__ = enumeration


@contextmanager
def outside_of(module: Any) -> Iterator[None]:
    """As if no call of this `PyroModule` were under way, which would cache its kin's samples."""
    context = module._pyro_context
    before = vars(context).copy()
    try:
        context.active, context.cache = 0, {}
        yield
    finally:
        vars(context).update(before)


@contextmanager
def plain_shapes() -> Iterator[None]:
    """torch's own `broadcast_shapes` imports SymPy, which takes longer than a small fit."""
    original = torch.broadcast_shapes
    try:
        if not torch.jit.is_tracing():
            torch.broadcast_shapes = broadcast_shapes
        yield
    finally:
        torch.broadcast_shapes = original


@contextmanager
def without_subsampling() -> Iterator[None]:
    """Make plates ignore `subsample_size`. No handler can: plates check it against the indices."""
    original = SubsampleMessenger.__dict__["_subsample"]

    def whole(name: str, size: Any, batch: Any, indices: Any, *rest: Any) -> Any:
        return original(name, size, None if indices is None else batch, indices, *rest)

    SubsampleMessenger._subsample = staticmethod(whole)  # type: ignore[assignment]
    try:
        yield
    finally:
        SubsampleMessenger._subsample = original  # type: ignore[method-assign]


class _OwnStream(Messenger):
    """Statements draw from the random numbers that a `poutine.seed` has put aside."""

    def __init__(self, seed: SeedMessenger) -> None:
        super().__init__()
        self.seed = seed

    def _pyro_sample(self, msg: Any) -> None:
        current = get_rng_state()
        set_rng_state(self.seed.old_state)
        self.seed.old_state = current

    _pyro_post_sample = _pyro_sample


@contextmanager
def unseeded_statements() -> Iterator[None]:
    """As under SVI, `poutine.seed` fixes the model's own noise, not its sites or minibatches."""
    methods: Any = SeedMessenger
    enter, leave, streams = methods.__enter__, methods.__exit__, []

    def entering(seed: SeedMessenger) -> None:
        enter(seed)
        streams.append(_OwnStream(seed).__enter__())

    def leaving(seed: SeedMessenger, *error: Any) -> None:
        streams.pop().__exit__(*error)
        leave(seed, *error)

    methods.__enter__, methods.__exit__ = entering, leaving
    try:
        yield
    finally:
        methods.__enter__, methods.__exit__ = enter, leave


@contextmanager
def buffers_kept(*owners: Any) -> Iterator[None]:
    """These modules, and any that is called, work on copies of their buffers."""
    kept: dict[torch.nn.Module, dict[str, Any]] = {}

    def lend(root: torch.nn.Module, _: Any = None) -> None:
        for module in () if root in kept else root.modules():
            if module in kept:
                continue
            own = module._buffers.items()
            kept[module] = {n: b for n, b in own if b is not None and not is_lazy(b)}
            # In training their statistics are only written, which cannot be batched.
            is_idle = module.training and isinstance(module, torch.nn.modules.batchnorm._NormBase)
            for name, buffer in kept[module].items():
                module._buffers[name] = None if is_idle else buffer.clone()

    with register_module_forward_pre_hook(lend):
        try:
            for owner in owners:
                if isinstance(owner, torch.nn.Module):
                    lend(owner)
            yield
        finally:
            for module, buffers in kept.items():
                module._buffers.update(buffers)
