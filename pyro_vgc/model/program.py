"""Running a model apart from all other handlers, with its latent values chosen by the caller."""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import ExitStack, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.autoguide.initialization import InitMessenger
from pyro.poutine import runtime
from pyro.poutine.block_messenger import BlockMessenger
from pyro.poutine.messenger import Messenger
from pyro.poutine.subsample_messenger import SubsampleMessenger, _Subsample
from torch import Tensor

from ..family.arrays import tensor_of
from ..interrupts import guarded, safe_point
from . import isolation
from .shortcuts import NONE, Dropped
from .supports import Support
from .widening import InFloat64, widened

Call = tuple[Sequence[Any], Mapping[str, Any]]
Role = Literal["latent", "enumerated", "observed", "deterministic", "factor", "fixed"]

_WRAPPERS = torch.distributions.Independent, dist.MaskedDistribution
_WRAPPED_SUPPORTS = [kind.support for kind in _WRAPPERS]


@dataclass
class Rows:
    """The rows of a plate that a run visits, when they may not be all of them in order."""

    dim: int | None
    size: int
    indices: Tensor
    is_explicit: bool

    @property
    def is_partial(self) -> bool:
        return len(self.indices) < self.size

    @property
    def is_whole(self) -> bool:
        """Every row exactly once, in any order."""
        return len(self.indices) == self.size == len(self.indices.unique())


@dataclass
class Visit:
    """One sample statement. `free` and what follows it are set for the latents we choose."""

    message: Any
    role: Role
    is_hidden: bool
    rows: dict[str, Rows]
    free: Tensor | None = None
    support: Support | None = None
    log_jacobian: Tensor | None = None
    # Of a factor: the distributions that the model has used since its last statement.
    sources: Sequence[Any] = ()
    # Those of the run, which its density must do without too.
    dropped: Dropped = NONE

    @property
    def name(self) -> str:
        return str(self.message["name"])

    @property
    def fn(self) -> Any:
        return self.message["fn"]

    @property
    def value(self) -> Tensor:
        return tensor_of(self.message["value"])

    @property
    def is_plain(self) -> bool:
        """Whether its density is to be the distribution's own, and not a faster one of ours."""
        return "densities" in self.dropped

    @property
    def is_record(self) -> bool:
        """A deterministic site with no density. An observed Delta may have one."""
        return self.role == "deterministic" and getattr(self.fn, "_mask", None) is False

    @property
    def frames(self) -> list[Any]:
        """Those of the vectorised plates around it."""
        return [frame for frame in self.message["cond_indep_stack"] if frame.vectorized]

    @property
    def plates(self) -> frozenset[tuple[str, int]]:
        """The name of each plate around it and, if that is sequential, its step."""
        return frozenset((f.name, f.counter or 0) for f in self.message["cond_indep_stack"])

    @property
    def plate_scale(self) -> float:
        """The factor by which subsampling scales this site."""
        return subsampling_scale(self.message["cond_indep_stack"])

    def in_row_order(self, value: Tensor, event_dim: int) -> Tensor:
        """Undo the order in which this visit took the rows of its plates."""
        for rows in self.rows.values():
            if rows.dim is not None:
                value = value.index_select(
                    rows.dim - event_dim, rows.indices.argsort().to(value.device)
                )
        return value

    def select_rows(self, value: Tensor, event_dim: int) -> Tensor:
        """The visited rows of a full-size value."""
        for rows in self.rows.values():
            if rows.dim is not None:
                value = value.index_select(rows.dim - event_dim, rows.indices.to(value.device))
        return value

    def visited(self, mask: Tensor) -> Tensor:
        """The same of a mask, which may leave some plates out."""
        for rows in self.rows.values():
            if rows.dim and mask.dim() >= -rows.dim and mask.shape[rows.dim] == rows.size:
                mask = mask.index_select(rows.dim, rows.indices.to(mask.device))
        return mask

    def copy(self) -> "Visit":
        return replace(self, message=dict(self.message))

    def unmasked(self) -> "Visit":
        return replace(self, message={**self.message, "mask": None})

    def take(self, support: Support, free: Tensor) -> None:
        self.support, self.free = support, free
        self.message["value"], self.log_jacobian = support.constrain(free)


Chooser = Callable[[Visit], None]


@dataclass(frozen=True)
class Program:
    """A model with its arguments.

    `data` says what subsampled plates do: run "as written"; visit "all" rows, where the model
    leaves the choice to Pyro; or treat one "batch" as if it were the whole data set.
    `indices` pins the rows of plates, by name. Every site's scale is multiplied by `weight`.
    `masks` leave rows of data out, by site.
    """

    model: Callable[..., Any]
    args: Sequence[Any] = ()
    kwargs: Mapping[str, Any] = field(default_factory=dict)
    data: Literal["as written", "all", "batch"] = "as written"
    indices: Mapping[str, Tensor] = field(default_factory=dict)
    weight: float = 1.0
    in_float64: bool = False
    dropped: Dropped = NONE
    masks: Mapping[str, Tensor] = field(default_factory=dict)

    def run(
        self,
        choose: Chooser,
        handlers: Sequence[Messenger] = (),
        state: Chooser | None = None,
        until: Collection[str] = (),
    ) -> dict[str, Visit]:
        """Visit every site. `choose` is asked for latents, and `state` for enumerated ones.

        One that gets no value is drawn from its prior. The run ends early once it has passed all
        the sites `until`, if any are given.
        """
        model, blocks = _peel_blocks(self.model)
        recorder = _Recorder(self, choose, state, blocks, until)
        safe_point()
        is_validated = "validation" in self.dropped
        contexts: list[Any] = [
            guarded(),
            isolation.without_handlers(),
            nullcontext() if is_validated else isolation.unvalidated(recorder.askers),
            isolation.unseeded_statements(),
            isolation.buffers_kept(owner_of(model)),
        ]
        if self.data == "all":
            contexts.append(isolation.without_subsampling())
        if self.in_float64:
            contexts.append(InFloat64())
        with suppress(_Enough), ExitStack() as stack:
            for context in (*contexts, recorder, *handlers):
                stack.enter_context(context)
            model(*self.args, **self.kwargs)
        return recorder.visits

    def differentiable(self) -> "Program":
        """With copies of arguments made under `torch.inference_mode`, which autograd refuses."""

        def usable(value: Any) -> Any:
            return value.clone() if isinstance(value, Tensor) and value.is_inference() else value

        kwargs = {name: usable(value) for name, value in self.kwargs.items()}
        return replace(self, args=tuple(map(usable, self.args)), kwargs=kwargs)

    def pinned(self, visits: Mapping[str, Visit]) -> "Program":
        """The program that always visits the rows that these visits did."""
        chosen = {name: rows.indices for v in visits.values() for name, rows in v.rows.items()}
        return replace(self, indices=chosen)


def subsampling_scale(frames: Iterable[Any]) -> float:
    return math.prod(f.full_size / f.size for f in frames if f.full_size not in (None, f.size))


def has_hidden_latents(visits: Mapping[str, Visit]) -> bool:
    return any(visit.is_hidden and visit.role == "latent" for visit in visits.values())


def skips_rows(visits: Mapping[str, Visit]) -> bool:
    return not all(rows.is_whole for visit in visits.values() for rows in visit.rows.values())


def base_distribution(fn: Any) -> Any:
    """Within wrappers, unless a subclass of one has a support of its own."""
    while isinstance(fn, _WRAPPERS) and type(fn).support in _WRAPPED_SUPPORTS:
        fn = fn.base_dist
    return fn


def _role(message: Any) -> Role:
    if message["is_observed"]:
        base = base_distribution(message["fn"])
        if isinstance(base, dist.Delta):
            return "deterministic"
        return "factor" if isinstance(base, dist.Unit) else "observed"
    if message["infer"].get("enumerate") == "parallel":
        return "enumerated"
    return "fixed" if message["done"] else "latent"


class _Enough(BaseException):
    """Not an `Exception`, which a model might catch."""


class _Recorder(Messenger):
    def __init__(
        self,
        program: Program,
        choose: Chooser,
        state: Chooser | None,
        blocks: Sequence[Any],
        until: Collection[str],
    ) -> None:
        super().__init__()
        self.program, self.choose, self.state, self.blocks = program, choose, state, blocks
        self.visits: dict[str, Visit] = {}
        self.explicit: set[str] = set()
        self.askers: list[Any] = []
        self.awaited = set(until)

    def _pyro_param(self, msg: Any) -> None:
        msg["stop"] = any(block.hide_fn(msg) for block in self.blocks)

    def _pyro_post_sample(self, msg: Any) -> None:
        self.askers.clear()
        if self.awaited == {msg["name"]}:
            raise _Enough
        self.awaited.discard(msg["name"])

    def _pyro_sample(self, msg: Any) -> None:
        name = msg["name"]
        if isinstance(msg["fn"], _Subsample):
            if msg["value"] is not None:
                self.explicit.add(name)
            if name in self.program.indices:
                msg["value"] = self.program.indices[name]
            return
        if name in self.visits:
            raise ValueError(f"the model has two sample sites named {name!r}. Rename one.")
        if self.program.weight != 1:
            msg["scale"] = msg["scale"] * self.program.weight
        if self.program.in_float64:  # either may have been made outside the model
            msg["fn"], msg["value"] = widened(msg["fn"]), widened(msg["value"])
        is_hidden = any(block.hide_fn(msg) for block in self.blocks)
        visit = self.visits[name] = Visit(msg, _role(msg), is_hidden, self._rows(msg))
        visit.dropped = self.program.dropped
        if (mask := self.program.masks.get(name)) is not None:
            mask = visit.visited(mask)
            msg["mask"] = mask if msg["mask"] is None else mask & msg["mask"]
        if visit.role == "latent":
            self.choose(visit)
        elif visit.role == "enumerated" and self.state is not None:
            self.state(visit)
        elif visit.role == "factor":
            visit.sources = list(dict.fromkeys(self.askers))

    def _rows(self, msg: Any) -> dict[str, Rows]:
        rows = {}
        for plate in runtime._PYRO_STACK if msg["cond_indep_stack"] else ():
            if not isinstance(plate, SubsampleMessenger) or plate._indices is None:
                continue
            is_explicit = plate.name in self.explicit
            is_pinned = plate.name in self.program.indices
            if is_explicit or is_pinned or plate.subsample_size < plate.size:
                indices = tensor_of(plate._indices)
                rows[plate.name] = Rows(plate.dim, plate.size, indices, is_explicit)
        return rows


def without_initialisers(model: Any) -> Any:
    """Pyro's autoguides wrap their model in a handler that would choose its latents' values."""
    while isinstance(_outer_handler(model), InitMessenger):
        model = model.func.args[1]
    return model


def owner_of(model: Any) -> Any:
    """The model within any handlers, or the object whose method it is."""
    while isinstance(model, partial):
        inner: Any = model.func
        model = inner if _outer_handler(model) is None else inner.args[1]
    return getattr(model, "__self__", model)


def signature_of(model: Any) -> inspect.Signature:
    is_handled = isinstance(getattr(model, "func", None), partial)  # by a poutine
    inner = poutine.unwrap(model) if is_handled else model
    return inspect.signature(inner.forward if isinstance(inner, torch.nn.Module) else inner)


def accepts(model: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether the arguments fit the model's signature."""
    try:
        signature_of(model).bind(*args, **kwargs)
    except TypeError:
        return False
    return True


def lacks_arguments(model: Any, args: Sequence[Any], kwargs: Mapping[str, Any]) -> bool:
    """Whether they would fit with more, as when the data are left out for prediction."""
    try:
        signature_of(model).bind_partial(*args, **kwargs)
    except TypeError:
        return False
    return not accepts(model, args, kwargs)


def _outer_handler(model: Any) -> Any:
    is_wrapped = isinstance(model, partial) and isinstance(model.func, partial)
    return model.func.args[0] if is_wrapped and len(model.func.args) == 2 else None


def _peel_blocks(model: Any) -> tuple[Any, list[BlockMessenger]]:
    """Take `poutine.block` off a model: the guide must still see plates and hidden sites."""
    blocks = []
    while isinstance(block := _outer_handler(model), BlockMessenger):
        blocks.append(block)
        model = model.func.args[1]
    return model, blocks
