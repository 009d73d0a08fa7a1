"""The conditional Gaussian map: a field from white innovations, given the hyperparameters θ.

In an order that keeps the precision's Cholesky factor sparse, each coordinate is drawn given a few
earlier ones:

    y = anchor + B₀y + s(θ) · (a(θ) + C(θ)y + w)

So the precision is (I − B)ᵀ diag(s)⁻² (I − B), with B = B₀ + sC. The tables a, C and log s are
interpolated in θ. The first two are in units of s, and `anchor` and B₀ are the values where s is
least, so that an error of interpolation shrinks with the neck of a funnel.
"""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.function import once_differentiable

from .links import Links, gathered
from .normal import widest_dtype


class Kernel(NamedTuple):
    """Functions of θ, one for each node, whose combinations interpolate.

    They level off exponentially, as shrinkage does in the logarithm of a scale, and add terms that
    go on straight, as a log standard deviation does.
    """

    centre: Tensor
    unit: Tensor
    nodes: Tensor
    # The inverse length, and the weight of each further order of interaction.
    shape: Tensor

    def __call__(self, hyper: Tensor) -> Tensor:
        """(n, d) -> (n, nodes)."""
        t, own = ((x - self.centre) / self.unit for x in (hyper, self.nodes))
        gaps = self.shape[0] * t.tanh().T[..., None] - self.shape[0] * own.tanh().T[:, None]
        smooth = ((-gaps * gaps).exp() * self.shape[1] + (1 - self.shape[1])).prod(0)
        return torch.addmm(smooth, _straight(t), _straight(own).T)


def _straight(t: Tensor) -> Tensor:
    return torch.cat([t, torch.logaddexp(t, -t)], 1)


class Table(NamedTuple):
    """Interpolated columns, compressed to a few directions: mean + (kernel @ weights) @ rows."""

    mean: Tensor
    weights: Tensor
    rows: Tensor

    def __call__(self, kernel: Tensor) -> Tensor:
        return torch.addmm(self.mean, kernel @ self.weights, self.rows)


_GROUPS: dict[str, Any] = {
    "kernel": Kernel,
    **dict.fromkeys(("shift", "log_scale", "slopes", "pooling", "stepping"), Table),
}
_INDICES = ("order", "link_rows", "link_columns", "step_rows", "step_columns")
_VALUES = ("origin", "anchor", "link_anchor", "pools")


class ConditionalGaussianMap(nn.Module):
    """Holds the tables, always in the device's widest dtype. Training leaves them alone.

    :ivar order: the column of each hyperparameter, then of each coordinate of the field as drawn.
    :ivar pools: rows u for which the density has a term in u·y alone, such as a sum to zero.
    :ivar stepping: a table of a sparse Δ, with x = y + Δy: a walk's steps are drawn as their sums.
    """

    order: Tensor
    link_rows: Tensor
    link_columns: Tensor
    step_rows: Tensor
    step_columns: Tensor
    origin: Tensor
    anchor: Tensor
    link_anchor: Tensor
    pools: Tensor

    def __init__(self) -> None:
        super().__init__()
        fields = [f"{name}_{field}" for name, kind in _GROUPS.items() for field in kind._fields]
        for name in (*_INDICES, *_VALUES, *fields):
            dtype = torch.int64 if name in _INDICES else torch.float64
            self.register_buffer(name, torch.empty(0, dtype=dtype, device="cpu"))

    def assign(self, **parts: Any) -> None:
        """Take tensors, a `Kernel` and `Table`s of any size."""
        for name, part in parts.items():
            named = {f"{name}_{k}": v for k, v in part._asdict().items()} if name in _GROUPS else {}
            for key, tensor in (named or {name: part}).items():
                self.get_buffer(key).data = tensor.detach().to(self.get_buffer(key)).contiguous()
        for cached in ("links", "steps", "places", "_groups"):
            vars(self).pop(cached, None)

    def flatten(self) -> None:
        """Become the map under which the field is its innovations."""
        zeros, weights = torch.zeros_like(self.origin), self._groups["shift"].weights[:, :0]
        flat, none = (Table(mean, weights, mean[None][:0]) for mean in (zeros, zeros[:0]))
        self.assign(shift=flat, log_scale=flat, slopes=none, pooling=none, stepping=none)
        self.assign(
            origin=zeros, anchor=zeros.clone(), link_anchor=zeros[:0], pools=zeros[None][:0]
        )
        self.assign(**dict.fromkeys(_INDICES[1:], self.order[:0]))

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        state, prefix = args[:2]
        self.assign(**{n: state[prefix + n].clone() for n in self._buffers if prefix + n in state})
        super()._load_from_state_dict(*args, **kwargs)

    def _apply(self, fn: Any, recurse: bool = True) -> "ConditionalGaussianMap":
        device = fn(self.origin[:0]).device
        for name, buffer in self.named_buffers():
            dtype = widest_dtype(device) if buffer.is_floating_point() else buffer.dtype
            setattr(self, name, buffer.to(dtype).to(device))
        self.assign()
        return self

    @cached_property
    def _groups(self) -> dict[str, Any]:
        return {
            name: kind(*(self._buffers[f"{name}_{field}"] for field in kind._fields))
            for name, kind in _GROUPS.items()
        }

    @cached_property
    def links(self) -> Links:
        return Links(len(self.origin), self.link_rows, self.link_columns)

    @cached_property
    def steps(self) -> Links:
        return Links(len(self.order), self.step_rows, self.step_columns)

    @cached_property
    def places(self) -> Tensor:
        return self.order.argsort()

    def _at(self, hyper: Tensor) -> tuple[Tensor, ...]:
        """a and log s; C's weights; each pool's direction, centre and log shrinkage; log det."""
        tables = self._groups
        kernel = tables["kernel"](hyper)
        shift, log_scale = tables["shift"](kernel), tables["log_scale"](kernel)
        log_det, pooling = log_scale.sum(1), shift[:, :0, None]
        if len(self.pools):
            pooling = tables["pooling"](kernel).view(len(hyper), len(self.pools), -1)
            log_det = log_det + pooling[..., -1].sum(1)
        return shift, log_scale, kernel @ tables["slopes"].weights, pooling, log_det

    def _step_values(self, hyper: Tensor) -> Tensor:
        table = self._groups["stepping"]
        return table(self._groups["kernel"](hyper)) if len(table.rows) else table.mean

    def link_values(self, weights: Tensor, scale: Tensor) -> Tensor:
        """B, from C's weights and s."""
        table = self._groups["slopes"]
        slopes = torch.addmm(table.mean, weights, table.rows)
        return torch.addcmul(self.link_anchor, slopes, gathered(scale, self.link_rows))

    def forward(self, hyper: Tensor, innovations: Tensor) -> tuple[Tensor, Tensor]:
        """Points (n, p) and log |det ∂x/∂w| (n,), in the tables' dtype."""
        hyper = hyper.to(self.origin)
        shift, log_scale, weights, pooling, log_det = self._at(hyper)
        if torch.is_grad_enabled():
            field = _Field.apply(shift + innovations, log_scale, weights, self)
        else:
            scale = log_scale.exp_()
            intercepts = torch.addcmul(self.anchor, scale, shift.add_(innovations))
            field = self.links.solve(self.link_values(weights, scale), intercepts)
        for pool, terms in zip(self.pools, pooling.unbind(1), strict=True):
            field = _pooled(field, pool, terms, 1)
        points = gathered(torch.cat([hyper, field + self.origin], 1), self.places)
        if self.steps.count:
            points = points + self.steps.times(self._step_values(hyper), points)
        return points, log_det

    def inverse(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The hyperparameters, the innovations and the log determinant of `forward`."""
        points, size = points.to(self.origin), len(self.order) - len(self.origin)
        if self.steps.count:
            points = self.steps.solve(-self._step_values(points[:, self.order[:size]]), points)
        hyper, field = gathered(points, self.order).tensor_split([size], 1)
        shift, log_scale, weights, pooling, log_det = self._at(hyper)
        field, scale = field - self.origin, log_scale.exp()
        for pool, terms in reversed([*zip(self.pools, pooling.unbind(1), strict=True)]):
            field = _pooled(field, pool, terms, -1)
        residual = field - self.anchor - self.links.times(self.link_values(weights, scale), field)
        return hyper, residual / scale - shift, log_det

    @torch.no_grad()
    def rounding(self, hyper: Tensor, dtype: torch.dtype) -> Tensor:
        """The noise in nats (n,) from rounding the field to a dtype: vast deep in a funnel."""
        log_scale = self._groups["log_scale"](self._groups["kernel"](hyper.to(self.origin)))
        sizes = (self.origin + self.anchor).square() + self.origin.square()
        return torch.finfo(dtype).eps * (log_scale.mul_(-2).exp_() @ sizes).sqrt()


class _Field(torch.autograd.Function):
    """y from a + w, log s and C's weights, in one autograd node: links are costly to pass over."""

    @staticmethod
    def forward(
        ctx: Any, white: Tensor, log_scale: Tensor, weights: Tensor, frame: ConditionalGaussianMap
    ) -> Tensor:
        links, scale = frame.links, log_scale.exp()
        pieces = zip(weights.split(links.chunk), scale.split(links.chunk), strict=True)
        ctx.values, ctx.frame = [frame.link_values(*piece) for piece in pieces], frame
        intercepts = torch.addcmul(frame.anchor, scale, white).split(links.chunk)
        field = torch.cat([*map(links.substitute, ctx.values, intercepts)])
        ctx.save_for_backward(field, scale)
        return field

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, outer: Tensor) -> tuple[Tensor, Tensor, Tensor, None]:
        (field, scale), frame, links = ctx.saved_tensors, ctx.frame, ctx.frame.links
        pairs = zip(ctx.values, outer.split(links.chunk), strict=True)
        pulled = torch.cat([links.substitute(*pair, transposed=True) for pair in pairs])
        d_white, d_weights, residuals = pulled * scale, [], field - frame.anchor
        lessened = -frame.link_anchor  # with alpha=-1, index_add_ is ten times slower
        pieces = (t.split(links.chunk) for t in (d_white, field, residuals))
        for own, piece, residual in zip(*pieces, strict=True):
            parents = gathered(piece, links.columns)
            d_weights.append(gathered(own, links.rows).mul_(parents) @ frame.slopes_rows.T)
            residual.index_add_(1, links.rows, parents.mul_(lessened))
        d_log_scale = residuals.mul_(pulled)
        return d_white, d_log_scale, torch.cat(d_weights), None


def _pooled(field: Tensor, pool: Tensor, terms: Tensor, power: int) -> Tensor:
    """Shrink u·y towards its centre, along the direction v that is its regression (u·v = 1)."""
    direction, centre, log_shrinkage = terms[:, :-2], terms[:, -2], terms[:, -1]
    move = (power * log_shrinkage).expm1() * (field @ pool - centre) / (direction @ pool)
    return torch.addcmul(field, direction, move[:, None])
