"""Data-parallel SVI on `torch.distributed`."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.distributed as distributed
from pyro import poutine
from pyro.infer import ELBO, SVI, Trace_ELBO
from pyro.optim import PyroOptim
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..family.gaussians import Moments
from ..family.modules import Part
from ..model.parameters import Capture
from ..model.program import Program
from ..randomness import seeded
from ..variational.build import blueprint
from .autoguide import AutoGaussianCopulaBP, check_guide


class _ShareOutside(Messenger):
    """Every rank holds the sites outside the sharded plate, so each counts its share of them."""

    def __init__(self, plate: str, ranks: int) -> None:
        super().__init__()
        self.plate, self.ranks = plate, ranks

    def _pyro_sample(self, msg: Any) -> None:
        if all(frame.name != self.plate for frame in msg["cond_indep_stack"]):
            msg["scale"] = msg["scale"] / self.ranks


class DistributedSVI(SVI):
    """`SVI` where each rank calls `step` with its own shard of the rows of one plate.

    All ranks share one start and one draw per step, and sum their gradients, so a step is the
    step that one process would take on all the rows. Latents inside the plate stay with their
    rank. `step` and `evaluate_loss` return the whole loss, and every rank must call them.

    :param plate: the name of the plate whose rows are sharded; its size is the shard's.
    :param group: the process group, by default all processes.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        guide: AutoGaussianCopulaBP,
        optim: PyroOptim,
        loss: ELBO | None = None,
        *,
        plate: str,
        group: Any = None,
    ) -> None:
        check_guide(guide)
        if not distributed.is_initialized():
            raise RuntimeError(
                "DistributedSVI needs a process group. Start the program with torchrun and call "
                "torch.distributed.init_process_group first."
            )
        self._elbo: Any = loss or Trace_ELBO()
        super().__init__(model, guide, optim, self._total_loss, self._total_loss_and_grads)
        self._plate, self._group = plate, group
        self._share = _ShareOutside(plate, distributed.get_world_size(group))
        self._seeds: itertools.count[int] | None = None

    def _run(self, method: Any, args: Any, kwargs: Any) -> tuple[float, list[Tensor]]:
        """This rank's part of the loss, and the parameters that all ranks have in common."""
        if self._seeds is None:
            self._seeds = self._agree_on_start(args, kwargs)
        seed = next(self._seeds)

        def guide(*args: Any, **kwargs: Any) -> Any:
            with seeded(seed):
                return self.guide(*args, **kwargs)

        with poutine.trace(param_only=True) as capture:
            loss = method(self._share(self.model), self._share(guide), *args, **kwargs)
        return float(loss), self._common(capture.trace)

    def _common(self, trace: Any) -> list[Tensor]:
        own_rows = {p for part in self.guide._ready().local.values() for p in part.parameters()}
        found = [site["value"].unconstrained() for site in trace.nodes.values()]
        return [parameter for parameter in found if parameter not in own_rows]

    def _total_loss(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> float:
        return self._summed(self._run(self._elbo.loss, args, kwargs)[0], [])

    def _total_loss_and_grads(self, model: Any, guide: Any, *args: Any, **kwargs: Any) -> float:
        return self._summed(*self._run(self._elbo.loss_and_grads, args, kwargs))

    def _summed(self, loss: float, parameters: Sequence[Tensor]) -> float:
        """Sum the loss and the gradients over ranks, in one message."""
        gradients = [torch.zeros_like(p) if p.grad is None else p.grad for p in parameters]
        flat = torch.cat(
            [self.guide.family.like.new_tensor([loss]), *map(torch.flatten, gradients)]
        )
        distributed.all_reduce(flat, group=self._group)
        pieces = flat[1:].split([p.numel() for p in parameters])
        for parameter, piece in zip(parameters, pieces, strict=True):
            parameter.grad = piece.view_as(parameter).to(parameter)
        return float(flat[0])

    def _gathered(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * distributed.get_world_size(self._group)
        distributed.all_gather_object(values, value, group=self._group)
        return values

    def _broadcast(self, tensors: Sequence[Tensor]) -> None:
        for tensor in tensors:
            distributed.broadcast(tensor.data, group=self._group, group_src=0)

    @torch.no_grad()
    def _agree_on_start(self, args: Any, kwargs: Any) -> "itertools.count[int]":
        guide = self.guide
        is_found = guide._sampler is None and guide._prepare(args, kwargs, own_plate=self._plate)
        self._check_sites(args, kwargs)
        shared = guide._ready().shared
        if shared is not None:
            starts = self._gathered(_moments(shared) if is_found else None)
            if all(start is not None for start in starts):
                shared.start(
                    _product([Moments(*(t.to(guide.family.like) for t in s)) for s in starts])
                )
            gains = guide.adaptation.gains[0]
            if not gains.state.any():
                gains.reset()
            self._broadcast([*shared.state_dict().values(), *gains.state_dict().values()])
        guide.adaptation.keep_start()  # no rank may leave it by itself
        capture = Capture()  # the model's own parameters may have started at random
        guide._layout.visit(
            Program(self.model, args, kwargs), guide.get_posterior().median(), capture
        )
        self._broadcast(list(capture.leaves.values()))
        return itertools.count(self._gathered(int(torch.randint(2**31, ())))[0])

    def _check_sites(self, args: Any, kwargs: Any) -> None:
        layout, plate = self.guide._layout, self._plate
        if layout.hyperparameters is not None or layout.components:
            kind = "mixture" if layout.components else "conditional copula"
            raise ValueError(
                f"a {kind} cannot be shared among ranks. Use a guide that has not been "
                "called yet, with another copula and no hyperparameters."
            )
        visits = self.guide._fitted(args, kwargs).readout.visits.values()
        plates = {frame.name for visit in visits for frame in visit.message["cond_indep_stack"]}
        if plate not in plates:
            raise ValueError(
                f"plate must be one of the model's plates, {sorted(plates)}; got {plate!r}."
            )
        for name, site in layout.sites.items():
            if site.is_local != (plate in dict(site.plates)):
                raise ValueError(
                    f"site {name!r} cannot be shared among ranks. Use a guide that has not been "
                    f"called yet, and subsample no plate of latents but {plate!r}."
                )
        local = {f"site {name!r}" for name, site in layout.sites.items() if site.is_local}
        own = {k: v for k, v in blueprint(layout, self.guide._options).items() if k not in local}
        first, *others = self._gathered(own)
        for other in others:
            for what in (key for key in first | other if first.get(key) != other.get(key)):
                raise ValueError(
                    f"the ranks disagree on {what}: [{first.get(what)}] and [{other.get(what)}]. "
                    f"Outside plate {plate!r}, the model must be the same on every rank."
                )


def _moments(part: Part) -> Moments:
    fit = part.forward()
    return part.gaussian.moments().rescaled(fit.median(), fit.spread())


def _product(gaussians: Sequence[Moments]) -> Moments:
    """What the shards' Gaussians say together. It overcounts the prior, which a start may do."""
    locs, like = torch.stack([g.loc for g in gaussians]).double(), gaussians[0].loc
    if not gaussians[0].is_dense:
        precisions = torch.stack([g.root for g in gaussians]).double() ** -2
        variance = 1 / precisions.sum(0)
        return Moments((variance * (precisions * locs).sum(0)).to(like), variance.sqrt().to(like))
    precisions = torch.stack([torch.cholesky_inverse(g.root.double()) for g in gaussians])
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(precisions.sum(0)))
    loc = locs[0] + covariance @ (precisions @ (locs - locs[0])[..., None]).sum(0)[:, 0]
    return Moments(loc.to(like), torch.linalg.cholesky(covariance).to(like))
