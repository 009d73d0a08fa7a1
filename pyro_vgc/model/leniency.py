"""Pyro's validation, entry by entry: what is invalid has no density, and spoils nothing else.

A mask, a sum over states or a `torch.where` may then discard it, as the model's author meant.
"""

import itertools
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

# Finite, so that a weight of zero discards it. A total beyond the second has kept one.
_INVALID, _LARGEST = -1e30, 1e20
_VALIDATORS = Distribution.__init__.__code__, Distribution._validate_sample.__code__


def leniently(log_density: Callable[[], Tensor]) -> Tensor:
    """It is run as it is, and then again for each class of distribution that objects."""
    seen: set[type] = set()
    stand_ins = (_INVALID * count**0.5 for count in itertools.count(2))  # no two may cancel
    with ExitStack() as stack:
        while True:
            try:
                value = log_density()
            except ValueError as error:
                if (family := _objector(error)) is None or family in seen:
                    raise
                seen.add(family)
                stack.enter_context(_entry_by_entry(family, stand_ins))
            else:
                return value.where(~(value.abs() > _LARGEST), -torch.inf) if seen else value


def _objector(error: ValueError) -> type | None:
    *_, (frame, _) = traceback.walk_tb(error.__traceback__)
    return type(frame.f_locals["self"]) if frame.f_code in _VALIDATORS else None


@contextmanager
def _entry_by_entry(family: Any, stand_ins: Iterator[float]) -> Iterator[None]:
    original = family.log_prob

    def log_prob(fn: Any, value: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        terms: Tensor = original(fn, value, *args, **kwargs)
        return terms if is_exempt(fn) else terms.where(_is_valid(fn, value, terms), next(stand_ins))

    # The flag is 0, since False would pass for the user's own `validate_args=False`.
    changes = {"log_prob": log_prob, "_validate_args": 0}
    before = {name: vars(family)[name] for name in changes if name in vars(family)}
    try:
        for name, value in changes.items():
            setattr(family, name, value)
        yield
    finally:
        for name in changes:
            setattr(family, name, before[name]) if name in before else delattr(family, name)


def is_exempt(fn: Any) -> bool:
    """Whether its author passed `validate_args=False`, and so takes its formula as it is."""
    return vars(fn).get("_validate_args") is False


def _is_valid(fn: Any, value: Tensor, terms: Tensor) -> Tensor:
    """NaN is a failure of the model, and stays one."""
    found = torch.ones_like(terms, dtype=torch.bool)
    with suppress(NotImplementedError):
        # A mixture's components object for themselves.
        if value.numel() and not isinstance(fn, torch.distributions.MixtureSameFamily):
            found = found & fn.support.check(value)
    for name, constraint in fn.arg_constraints.items():
        if name in vars(fn) and not torch.distributions.constraints.is_dependent(constraint):
            own = constraint.check(parameter := getattr(fn, name)) | parameter.isnan().any()
            extra = own.dim() > len(fn.batch_shape)
            found = found & (own.reshape(*fn.batch_shape, -1).all(-1) if extra else own)
    return found
