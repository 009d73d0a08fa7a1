"""A device named "sim", as strict as a GPU, that computes on the CPU.

Importing this registers it for the whole process. Its tensors do not mix with the CPU's or convert
to NumPy, it has its own random numbers, and it notes whatever would make the host wait for it.
"""

import traceback
from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch.utils import _pytree as pytree
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

aten = torch.ops.aten
STATE = SimpleNamespace(has_float64=True, waits=None, generator=torch.Generator())

_COPIES = (aten._to_copy.default, aten.copy_.default)
_INDEXING = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
# Their results' values or sizes go to the host.
_READS = (aten._local_scalar_dense, aten.equal, aten.allclose, aten.nonzero, aten.masked_select)
_READS += (aten._unique2, aten.unique_consecutive, aten._linalg_check_errors, aten.is_nonzero)


class Backend:
    is_initialized = is_available = staticmethod(lambda: True)
    _is_in_bad_fork = staticmethod(lambda: False)
    current_device, device_count = staticmethod(lambda: 0), staticmethod(lambda: 1)
    manual_seed_all = staticmethod(STATE.generator.manual_seed)
    get_rng_state = staticmethod(lambda device=0: STATE.generator.get_state())
    set_rng_state = staticmethod(lambda state, device=0: STATE.generator.set_state(state))
    get_amp_supported_dtype = staticmethod(list)


_setup_privateuseone_for_python_backend("sim", Backend())
DEVICE = torch.device("sim", 0)


@contextmanager
def waits():
    """The package's own lines that read from the device, or copy to or from it."""
    STATE.waits = found = []
    try:
        yield found
    finally:
        STATE.waits = None


def _note(what):
    if STATE.waits is None:
        return
    ours = ("pyro_vgc", "/pyro/", "tests/devices/on_device")
    callers = [f for f in traceback.extract_stack() if any(part in f.filename for part in ours)]
    if callers and "pyro_vgc" in (last := callers[-1]).filename:
        STATE.waits.append(f"{what} at {last.filename}:{last.lineno}")


class OnDevice(torch.Tensor):
    @staticmethod
    def __new__(cls, inner):
        if inner.dtype == torch.float64 and not STATE.has_float64:
            raise TypeError("the sim device has no float64")
        self = torch.Tensor._make_wrapper_subclass(
            cls,
            inner.shape,
            strides=inner.stride(),
            storage_offset=inner.storage_offset(),
            dtype=inner.dtype,
            device=DEVICE,
        )
        self.inner = inner
        return self

    __torch_function__ = torch._C._disabled_torch_function_impl

    @property
    def data(self):
        return OnDevice(self.inner)

    @data.setter
    def data(self, other):
        torch.Tensor.data.__set__(self, other)
        self.inner = other.inner

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("can't convert a sim tensor to numpy. Use Tensor.cpu() first.")
        return self.detach().cpu().numpy()

    def tolist(self):
        return self.detach().cpu().tolist()

    def __format__(self, spec):
        return format(self.inner, spec)

    def __repr__(self):
        return f"OnDevice({self.inner!r})"

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})


def _check(func, args, kwargs):
    tensors = [x for x in pytree.tree_leaves((args, kwargs)) if isinstance(x, torch.Tensor)]
    on_host = [x for x in tensors if not isinstance(x, OnDevice) and x.dim()]
    if func.overloadpacket in _READS:
        _note(func)
    elif func in _COPIES:
        target = kwargs.get("device", args[0].device)
        if args[-1 if func is _COPIES[0] else 1].device.type != target.type:
            _note("a copy")
    elif func.overloadpacket in _INDEXING and isinstance(args[0], OnDevice):
        indices = [index for index in args[1] if index is not None]
        if any(index.dtype == torch.bool or index.is_cpu for index in indices):
            _note("an index")
        if any(all(x is not index for index in indices) for x in on_host):
            raise RuntimeError(f"{func} expected all tensors to be on the same device")
    elif on_host and on_host[0].numel():
        raise RuntimeError(f"{func} expected all tensors to be on the same device")


def _run(func, args, kwargs):
    _check(func, args, kwargs)
    is_to_host = kwargs.get("device") is not None and kwargs["device"].type == "cpu"
    inner_args, inner_kwargs = pytree.tree_map_only(OnDevice, lambda x: x.inner, (args, kwargs))
    if "device" in kwargs:
        inner_kwargs["device"] = torch.device("cpu")
    if torch.Tag.nondeterministic_seeded in func.tags:
        host = torch.get_rng_state()
        torch.set_rng_state(STATE.generator.get_state())
        found = func(*inner_args, **inner_kwargs)
        STATE.generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host)
    else:
        found = func(*inner_args, **inner_kwargs)
    if func is aten.copy_.default:
        return args[0]
    if is_to_host:
        return found
    found = pytree.tree_map_only(torch.Tensor, OnDevice, found)
    return return_and_correct_aliasing(func, args, kwargs, found)


_LIBRARY = torch.library.Library("aten", "IMPL")
_FACTORIES = [aten.empty.memory_format, aten.empty_strided.default, aten.eye.default, aten.eye.m]
_FACTORIES += [
    aten.arange.default,
    aten.arange.start,
    aten.arange.start_step,
    aten.linspace.default,
]
_FACTORIES += [aten.randperm.default, aten.tril_indices.default]
for _op in _FACTORIES:
    _LIBRARY.impl(_op, lambda *args, op=_op, **kwargs: _run(op, args, kwargs), "PrivateUse1")
_LIBRARY.impl(
    "_copy_from",
    lambda source, target, _=False: _run(aten.copy_.default, (target, source), {}),
    "PrivateUse1",
)
