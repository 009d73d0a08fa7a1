"""`NeuTraReparam`: a model rewritten in the coordinates in which a trained guide is white noise."""

from collections.abc import Mapping, Sequence
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer.reparam.reparam import Reparam
from pyro.poutine.mask_messenger import MaskMessenger
from pyro.poutine.messenger import Messenger, block_messengers
from pyro.poutine.reparam_messenger import ReparamMessenger
from pyro.poutine.scale_messenger import ScaleMessenger
from pyro.poutine.subsample_messenger import SubsampleMessenger
from torch import Tensor

from ..family.arrays import tensor_of
from ..family.bijection import as_bijection
from ..model.program import Program, Rows, Visit, has_hidden_latents
from .approximation import Call
from .autoguide import AutoGaussianCopulaBP, approximation_of

# A change of variables belongs to the whole model: these must not repeat, scale or rewrite it.
_LOCAL_HANDLERS = (SubsampleMessenger, ScaleMessenger, MaskMessenger, ReparamMessenger)
_SUFFIX = "_shared_latent"
# One run can end early by an error. If this many do and none finishes, a site never reaches us.
_UNFINISHED_RUNS = 2


class NeuTraReparam(Reparam):
    """Neural transport (Hoffman et al., 2019) through a trained `AutoGaussianCopulaBP`.

    The guide's sites become functions of one vector, whose posterior is standard normal if the
    guide is exact. MCMC on it gives the exact posterior however poor the guide is. The guide is
    copied as it stands, so further training changes nothing here.

    >>> import pyro, pyro.distributions as dist, torch
    >>> def model():
    ...     pyro.sample("rate", dist.LogNormal(0.0, 1.0))
    >>> guide = AutoGaussianCopulaBP(model)
    >>> _ = guide()
    >>> neutra = NeuTraReparam(guide)
    >>> trace = pyro.poutine.trace(neutra.reparam(model)).get_trace()
    >>> trace.stochastic_nodes
    ['rate_shared_latent']
    >>> neutra.transform_sample(torch.zeros(5, 1))["rate"].shape
    torch.Size([5])
    """

    def __init__(self, guide: AutoGaussianCopulaBP) -> None:
        own = approximation_of(guide)
        if own.layout.components:
            raise ValueError(
                "guide is a mixture, which no smooth map makes from one Gaussian. Train a guide "
                "with another copula, or use pyro_vgc.fit, which samples each mode."
            )
        self.guide, self._own = guide, own.copy()
        self._own.family.requires_grad_(False)
        self._distribution = as_bijection(self._own.family.forward())
        self._call: Call = (), {}
        # The unconstrained values of the sites that the current run has yet to reach.
        self._waiting: dict[str, Tensor] = {}
        self._unfinished, self._has_finished = 0, False

    def reparam(self, model: Any = None) -> Any:
        """The reparameterised model. Its latent vector is named `<first site>_shared_latent`."""
        config: dict[str, Any] = dict.fromkeys(self._own.layout.sites, self)
        return poutine.reparam(model, config=config)

    def apply(self, msg: Any) -> Any:
        """Called by `poutine.reparam` for each statement. It leaves others' sites as they are."""
        name, layout = msg["name"], self._own.layout
        if name not in layout.sites:
            return msg
        if msg["is_observed"]:
            raise ValueError(
                f"site {name!r} is observed here, but was latent for the guide. Train a guide on "
                "the model as it is now."
            )
        self._call = getattr(self, "args_kwargs", None) or self._call
        with block_messengers(lambda handler: isinstance(handler, _LOCAL_HANDLERS)) as handlers:
            if name not in self._waiting:
                self._begin_run(name)
            visit = self._visit(msg, handlers)
            assert visit.free is not None and visit.log_jacobian is not None
            jacobian = layout.sites[name].log_jacobian(visit, visit.free, visit.log_jacobian)
            pyro.factor(f"{name}_log_jacobian", jacobian.sum())
        self._has_finished |= not self._waiting
        value = visit.value if msg["value"] is None else visit.value.expand_as(msg["value"])
        return {"fn": msg["fn"], "value": value, "is_observed": True}

    def _begin_run(self, name: str) -> None:
        self._unfinished += bool(self._waiting) and not self._has_finished
        if self._unfinished >= _UNFINISHED_RUNS:
            missing, self._waiting, self._unfinished = next(iter(self._waiting)), {}, 0
            raise ValueError(
                f"the guide's site {missing!r} is never reparameterised, which leaves its "
                "coordinates improper. Use neutra.reparam(model), with the guide's own model."
            )
        zeros = self._distribution.like.new_zeros(self._distribution.size)
        noise = pyro.sample(name + _SUFFIX, dist.Normal(zeros, 1.0).to_event(1))
        if noise.numel() != len(zeros):
            raise ValueError(
                f"site {name + _SUFFIX!r} has shape {tuple(noise.shape)}, and must be one vector "
                f"of {len(zeros)}. Run one draw at a time; transform_sample takes many."
            )
        points, log_q = self._distribution.transport(noise.reshape(1, -1))
        # With the noise's own density, this makes the log determinant of the transport.
        pyro.factor(f"{name}_transport", -log_q[0])
        self._waiting = self._own.layout.split(points[0])

    def _visit(self, msg: Any, handlers: Sequence[Messenger]) -> Visit:
        """The statement with its value. Pyro tells a reparameteriser of no plates or masks."""
        mask: Any = None
        rows = {}
        for handler in handlers:
            if isinstance(handler, MaskMessenger):
                mask = handler.mask if mask is None else mask & handler.mask
            elif isinstance(handler, SubsampleMessenger) and handler.size > 0:
                own = Rows(handler.dim, handler.size, tensor_of(handler.indices), True)
                rows[handler.name] = own
        layout, free = self._own.layout, self._waiting.pop(msg["name"])
        rows = {n: r for n, r in rows.items() if n in dict(layout.sites[msg["name"]].plates)}
        for plate, own in rows.items():
            if not own.is_whole:
                self._waiting = {}
                raise ValueError(
                    f"plate {plate!r} visits {len(own.indices)} of its {own.size} rows. Pass the "
                    "model arguments that cover every row once."
                )
        visit = Visit({**msg, "mask": mask}, "latent", False, rows)
        layout.chooser(
            Program(self._own.model),
            lambda site, _: visit.select_rows(free, site.free_event_dim),
            check_shapes=not layout.enumerated,
        )(visit)
        return visit

    @torch.no_grad()
    def transform_sample(
        self, latent: Tensor | Mapping[str, Tensor], *args: Any, **kwargs: Any
    ) -> dict[str, Tensor]:
        """The guide's sites (..., *site shape), from draws (..., p) or from `mcmc.get_samples()`.

        :param args: the model's arguments, for supports that depend on them; those of the last
            run unless given.
        """
        noise = self._checked(latent)
        fitted = self._own.bound(*((args, kwargs) if args or kwargs else self._call))
        moving = [name for name, site in fitted.layout.sites.items() if site.is_dependent]
        if moving and has_hidden_latents(fitted.readout.visits):
            raise ValueError(
                f"the support of site {moving[0]!r} may move with latents that the guide lacks. "
                "Use Predictive(neutra.reparam(model), mcmc.get_samples(), return_sites=...)."
            )
        flat = noise.reshape(-1, noise.shape[-1])
        points = (self._distribution.transport(piece)[0] for piece in flat.split(fitted.chunk))
        values = fitted.values(points, len(flat), deterministic=False)
        return {name: v.reshape(noise.shape[:-1] + v.shape[1:]) for name, v in values.items()}

    def _checked(self, latent: Any) -> Tensor:
        if isinstance(latent, Mapping):
            names = [n + _SUFFIX for n in self._own.layout.sites if n + _SUFFIX in latent]
            latent = latent[names[0]] if names else latent
        size = self._distribution.size
        if not isinstance(latent, Tensor) or latent.shape[-1:] != (size,) or not latent.numel():
            got = f"shape {tuple(latent.shape)}" if isinstance(latent, Tensor) else "no such draws"
            raise ValueError(
                f"latent must be draws of the site '*{_SUFFIX}', of shape (..., {size}); got "
                f"{got}. Pass mcmc.get_samples()."
            )
        return latent.to(self._distribution.like)
