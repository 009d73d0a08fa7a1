"""Keeping a guide's tensors in Pyro's parameter store, under a name no other guide uses.

The guide owns its tensors. The store holds the same parameters and views of the buffers, so that
saving the store saves the whole guide. Tensors there that no guide has ever owned were loaded from
a file, and the guide they fit takes over their values.
"""

import hashlib
import itertools
import json
import weakref
from typing import Any, NamedTuple

import pyro
import torch
from pyro.poutine.runtime import effectful
from torch import Tensor, nn
from torch.distributions import constraints
from torch.utils.weak import WeakIdKeyDictionary

from ..model.layout import Layout

_ADAPTATION = "adaptation"
_OWNED = WeakIdKeyDictionary()
_CLAIMS: "weakref.WeakValueDictionary[str, StoreLink]" = weakref.WeakValueDictionary()


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:3])  # exact in float32


@effectful(type="param")
def _announce(name: str, value: Tensor, **_: Any) -> Tensor:
    """What `pyro.param` tells handlers such as SVI's, without its look-up in the store."""
    return value


def _as_floats(buffer: Tensor) -> Tensor:
    return buffer.detach() if buffer.is_floating_point() else buffer.cpu().double()


class Loaded(NamedTuple):
    """A guide's tensors that `load` has put in the store, and that no guide has taken over."""

    prefix: str
    is_same_model: bool
    observed: frozenset[str]
    choices: dict[str, Any]
    digest: int

    def fits(self, blueprint: str) -> bool:
        return self.digest == _digest(blueprint)


def _loaded(prefix: str, signature: Tensor, model_name: str) -> Loaded:
    digest, model, *text = map(int, signature.tolist())
    sites = json.loads(bytes(text))
    choices = {"observed": sites} if isinstance(sites, list) else sites
    observed = frozenset(choices.pop("observed"))
    return Loaded(prefix, model == _digest(model_name), observed, choices, digest)


def loaded_guides(base_name: str, model_name: str) -> list[Loaded]:
    """Those saved for a model of this name first; then any that no live guide is waiting for."""
    found = []
    for name, signature in pyro.get_param_store()._params.items():
        if name.startswith(base_name) and name.endswith(".signature") and signature not in _OWNED:
            found.append(_loaded(name.removesuffix(".signature"), signature, model_name))
    return [f for f in found if f.is_same_model] or [f for f in found if f.prefix not in _CLAIMS]


class StoreLink:
    def __init__(
        self,
        module: nn.Module,
        adaptation: nn.Module,
        base_name: str,
        blueprint: str,
        model_name: str,
        layout: Layout,
    ) -> None:
        self.module, self.adaptation, self.base_name = module, adaptation, base_name
        sites: Any = sorted(layout.observed)
        if layout.choices:
            sites = {"observed": sites, **layout.choices}
        # Numbers, because the store holds nothing else.
        signature = [_digest(blueprint), _digest(model_name), *json.dumps(sites).encode()]
        self.signature = torch.tensor(signature, dtype=torch.float32, device="cpu").requires_grad_()
        self.prefix: str | None = None
        self.refresh()

    def refresh(self) -> None:
        """Look the tensors up again, after the module has moved to another device or dtype."""
        self.parameters = dict(self.module.named_parameters())
        saved = self.module.state_dict(keep_vars=True)
        self.buffers = {name: own for name, own in saved.items() if name not in self.parameters}
        self.buffers |= dict(self.adaptation.named_buffers(_ADAPTATION))
        # Programs put gradient hooks on all that the store holds. No gradient reaches these.
        views = {name: _as_floats(own).requires_grad_() for name, own in self.buffers.items()}
        self.tensors = self.parameters | views | {"signature": self.signature}
        for tensor in self.tensors.values():
            _OWNED[tensor] = None

    def follow_load(self) -> None:
        """Loading or restarting may have given a buffer other memory."""
        for name, buffer in self.buffers.items():
            self.tensors[name].data = _as_floats(buffer)

    def announce(self) -> None:
        """Put the tensors in the store, and show the parameters to the running inference."""
        if not pyro.settings.get("module_local_params"):
            self._register()
        for name, parameter in self.parameters.items():
            parameter.unconstrained = weakref.ref(parameter)  # type: ignore[attr-defined]
            full_name = f"{self.prefix or self.base_name}.{name}"
            _announce(full_name, parameter, constraint=constraints.real, name=full_name)

    def waiting(self) -> Loaded | None:
        """What a `load` of the store has brought under this guide's name."""
        if not self.prefix or _CLAIMS.get(self.prefix) is not self:
            return None
        signature = pyro.get_param_store()._params.get(f"{self.prefix}.signature", self.signature)
        is_new = signature is not self.signature and signature not in _OWNED
        return _loaded(self.prefix, signature, "") if is_new else None

    def adopt(self, prefix: str) -> bool:
        """Take over the values under a name, if they were loaded and fit."""
        stored = pyro.get_param_store()._params
        signature = stored.get(f"{prefix}.signature", self.signature)
        if signature is self.signature or signature in _OWNED or signature[0] != self.signature[0]:
            return False
        names = self.module.state_dict()
        self.module.load_state_dict({name: stored[f"{prefix}.{name}"] for name in names})
        own = f"{prefix}.{_ADAPTATION}."
        self.adaptation.load_state_dict(
            {name.removeprefix(own): stored[name] for name in stored if name.startswith(own)}
        )
        self.follow_load()
        self._write(prefix)
        return True

    def _register(self) -> None:
        stored = pyro.get_param_store()._params
        if self.prefix and stored.get(f"{self.prefix}.signature") is self.signature:
            for name, tensor in self.tensors.items():
                found = stored.get(f"{self.prefix}.{name}")
                if found is not tensor:
                    if found is not None and found not in _OWNED:  # the user assigned to it
                        tensor.data.copy_(found)
                    self._put(f"{self.prefix}.{name}", tensor)
            return
        numbered = (f"{self.base_name}_{i}" for i in itertools.count(2))
        candidates = itertools.chain([self.prefix or self.base_name, self.base_name], numbered)
        self._write(next(prefix for prefix in candidates if f"{prefix}.signature" not in stored))

    def _write(self, prefix: str) -> None:
        self.prefix, _CLAIMS[prefix] = prefix, self
        for name, tensor in self.tensors.items():
            self._put(f"{prefix}.{name}", tensor)

    @staticmethod
    def _put(name: str, tensor: Tensor) -> None:
        store = pyro.get_param_store()
        if name in store._params:
            store._param_to_name.pop(store._params[name], None)
        store._params[name], store._constraints[name] = tensor, constraints.real
        store._param_to_name[tensor] = name
