"""A second device, named "sim", that holds real values and is as strict as CUDA.

Its tensors are plain ones with torch's spare dispatch key, over ordinary memory. An operation
passes that memory to the CPU's kernel under a CPU label. It refuses what CUDA refuses, and records
where CUDA would make the host wait. It shows nothing of CUDA's speed or rounding.

Importing this changes torch for good, so it needs a process of its own.
"""

import ctypes
import traceback
from contextlib import contextmanager
from functools import partial
from unittest import mock

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import _device, backend_registration
from torch.utils._pytree import tree_leaves, tree_map

aten = torch.ops.aten


class _Backend(backend_registration._DummyBackendModule):
    """What ``torch.sim`` offers. The device has no global generator of its own."""

    def get_amp_supported_dtype(self):
        return [torch.bfloat16]

    def synchronize(self, device=None):
        pass


backend_registration._setup_privateuseone_for_python_backend("sim", _Backend())
torch.autograd.set_multithreading_enabled(False)  # The engine has no queue for this device.
SIM, HOST = torch.device("sim", 0), torch.device("cpu")


# Changing a tensor's label


class _DLTensorHead(ctypes.Structure):
    _fields_ = (("data", ctypes.c_void_p), ("kind", ctypes.c_int32), ("index", ctypes.c_int32))


_DLPACK_KINDS = {HOST: 1, SIM: 12}
_capsule_address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _alias(tensor, device):
    """Return a tensor over the same memory that claims to lie on ``device``."""
    if device == HOST and not tensor.numel():  # It has no memory to share.
        return torch.empty(tensor.shape, dtype=tensor.dtype, device=HOST)
    capsule = torch._C._to_dlpack(tensor)
    head = _DLTensorHead.from_address(_capsule_address(capsule, b"dltensor"))
    head.kind, head.index = _DLPACK_KINDS[device], 0
    alias = torch._C._from_dlpack(capsule)
    torch._C._set_conj(alias, tensor.is_conj())
    torch._C._set_neg(alias, tensor.is_neg())
    return alias


def _on_host(tensor):
    return tensor if tensor.is_cpu else _alias(tensor, HOST)


# Waits and copies

_observers = []


def _report(event):
    for observer in _observers:
        observer(event)


@contextmanager
def _observed(observer):
    _observers.append(observer)
    try:
        yield
    finally:
        _observers.remove(observer)


@contextmanager
def recorded(kind="wait"):
    """Yield a list that gets a line for each ``"wait"``, or for each ``"copy"`` without one."""
    lines = []

    def record(event):
        if event.startswith(kind):
            ours = [x for x in traceback.extract_stack() if "/padtorch/" in x.filename]
            places = [f"{x.name}:{x.lineno}" for x in ours[:-4:-1]]
            lines.append(f"{event} in {' < '.join(places)}")

    with _observed(record):
        yield lines


class CaptureError(Exception):
    """What CUDA raises for a wait or a copy from the host while it captures a graph."""


@contextmanager
def capture():
    """Behave as the capture of a CUDA graph does, except that the values are computed."""

    def refuse(event):
        raise CaptureError(event)

    with _observed(refuse), mock.patch("padtorch.core.constants.capturing", return_value=True):
        yield


# Generators. Torch cannot make one for this device, so a CPU's is marked as belonging to it.

_HostGenerator, _marked = torch.Generator, {}


class _AnyGenerator(type(_HostGenerator)):
    def __instancecheck__(cls, instance):
        return isinstance(instance, _HostGenerator)


class _Generator(_HostGenerator, metaclass=_AnyGenerator):
    def __new__(cls, device="cpu"):
        generator = _HostGenerator.__new__(cls)
        if torch.device(device).type == SIM.type:
            _marked[generator._cdata] = generator  # Kept alive, so that its address stays its own.
        return generator

    @property
    def device(self):
        return SIM if self._cdata in _marked else HOST


def _checking_generator(factory):
    """The CPU's kernels cannot see the mark, so their factories check it."""

    def checked(*args, **kwargs):
        drawn, generator = factory(*args, **kwargs), kwargs.get("generator")
        if drawn.is_cpu and generator is not None and generator._cdata in _marked:
            raise RuntimeError("a generator of sim cannot draw on the CPU")
        return drawn

    return checked


_device._device_constructors()  # A default device must know the factories by their own identity.
torch.Generator = _Generator
for _factory in ("rand", "randint", "randn", "randperm"):
    setattr(torch, _factory, _checking_generator(getattr(torch, _factory)))


# CUDA's rules

_MATRIX_PRODUCTS = ("addmm", "addmv", "baddbmm", "bmm", "dot", "mm", "vdot")
# Other operations take a CPU tensor without axes as a number.
_WITHOUT_HOST_NUMBERS = (*_MATRIX_PRODUCTS, "addcdiv", "cat", "clamp", "complex", "gather")
_WITHOUT_HOST_NUMBERS += ("index_select", "polar", "scatter", "scatter_add")
_WITH_INDICES = ("index", "index_put_", "_index_put_impl_")
# These hand a value to the host, have a size that depends on values, or read a solver's status.
_WAITING = ("_local_scalar_dense", "equal", "bincount", "masked_select", "nonzero", "_unique2")
_WAITING += ("unique_consecutive", "unique_dim", "_linalg_eigh", "_linalg_svd", "linalg_lstsq")


def _enforce_rules(name, args, kwargs):
    operands = [*args, *kwargs.values()]
    if name in _WITH_INDICES:
        if args[0].is_cpu:
            raise RuntimeError("a CPU tensor cannot take an index on sim")
        for index in operands.pop(1):
            if index is not None and (index.is_cpu or index.dtype == torch.bool):
                _report("wait for an index")
    for operand in tree_leaves(operands):
        if isinstance(operand, _HostGenerator) and operand._cdata not in _marked:
            raise RuntimeError(f"{name} cannot draw on sim with a generator of the CPU")
        stray = isinstance(operand, torch.Tensor) and operand.is_cpu
        if stray and (operand.ndim or name in _WITHOUT_HOST_NUMBERS):
            raise RuntimeError(f"{name} got tensors on both sim and the CPU")
    if name in _MATRIX_PRODUCTS and not (args[1].is_floating_point() or args[1].is_complex()):
        raise RuntimeError(f"{name} takes no {args[1].dtype} on sim")
    if name in _WAITING:
        _report(f"wait for {name}")


# Kernels


def _resize(tensor, size, memory_format=None):
    layout = memory_format or torch.contiguous_format
    fresh = torch.empty(size, dtype=tensor.dtype, device=HOST, memory_format=layout)
    room = tensor.untyped_storage().nbytes() - tensor.storage_offset() * tensor.itemsize
    if fresh.nbytes > room:
        return tensor.set_(_alias(fresh, SIM))
    return tensor.as_strided_(size, fresh.stride())


def _copy(target, source, non_blocking=False):
    if not isinstance(source, torch.Tensor):
        source = torch.tensor(source, dtype=target.dtype, device=HOST)
    if target.is_cpu and non_blocking:
        raise RuntimeError("the host might read this copy before it has arrived")
    if target.numel():
        if target.is_cpu or source.is_cpu:
            _report("copy from the host" if non_blocking else "wait for a copy")
        _on_host(target).copy_(_on_host(source))
    return target


def _run_on_host(operation, name, *args, **kwargs):
    _enforce_rules(name, args, kwargs)
    originals = {}

    def lowered(value):
        if isinstance(value, torch.Tensor) and not value.is_cpu:
            alias = _alias(value, HOST)
            originals[id(alias)] = value, alias
            return alias
        return HOST if isinstance(value, torch.device) else value

    def lifted(value):
        if not isinstance(value, torch.Tensor):
            return value
        if id(value) not in originals:
            return _alias(value, SIM)
        written = originals[id(value)][0]
        if written.shape != value.shape:  # The kernel has resized its `out`.
            _on_host(_resize(written, value.shape)).copy_(value)
        return written

    args, kwargs = tree_map(lowered, (list(args), kwargs))
    tensors = [x for x in args if isinstance(x, torch.Tensor)]
    for at, (value, formal) in enumerate(zip(args, operation._schema.arguments, strict=False)):
        if str(formal.type) == "Tensor" and not isinstance(value, torch.Tensor):  # It was a number.
            args[at] = torch.tensor(value, dtype=torch.result_type(tensors[0], value), device=HOST)
    return tree_map(lifted, operation(*args, **kwargs))


def _gru_cell(of_input, of_state, state, input_bias=0, state_bias=0):
    of_input, of_state, size = of_input + input_bias, of_state + state_bias, state.shape[1]
    reset, update = (of_input + of_state)[:, : 2 * size].sigmoid().chunk(2, 1)
    candidate = torch.tanh(of_input[:, 2 * size :] + reset * of_state[:, 2 * size :])
    return torch.lerp(candidate, state, update), state


def _lstm_cell(of_input, of_state, cell, input_bias=0, state_bias=0):
    admit, forget, candidate, emit = (of_input + of_state + input_bias + state_bias).chunk(4, 1)
    cell = forget.sigmoid() * cell + admit.sigmoid() * candidate.tanh()
    return emit.sigmoid() * cell.tanh(), cell, cell


# These only describe memory, which the CPU's kernels do for any device.
_DESCRIBING = ("_reshape_alias", "as_strided", "set_", "unfold", "view", "view_as_complex")
_DESCRIBING += ("view_as_real",)
# These have no kernel for the CPU's key, and would look for one of a real accelerator.
_DISPATCHING = ("convolution", "convolution_backward", "native_layer_norm")


def _kernels():
    found = {}
    for qualified in torch._C._dispatch_get_all_op_names():
        overload = qualified.removeprefix("aten::")
        name, _, variant = overload.partition(".")
        has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key(qualified, "CPU")
        if overload != qualified and (has_kernel or overload in _DISPATCHING):
            operation = getattr(getattr(aten, name), variant or "default")
            found[overload] = partial(_run_on_host, operation, name)
            if name in _DESCRIBING:
                found[overload] = partial(operation._op_dk, torch._C.DispatchKey.CPU)
    found["_copy_from"] = lambda source, target, *flag: _copy(target, source, *flag)
    return found | {"copy_": _copy, "resize_": _resize}


_registry = torch.library.Library("aten", "IMPL")
for _overload, _kernel in _kernels().items():
    _registry.impl(_overload, _kernel, "PrivateUse1")
for _key in ("PrivateUse1", "AutogradPrivateUse1"):  # Only CUDA has fused cells.
    _registry.impl("_thnn_fused_gru_cell", _gru_cell, _key)
    _registry.impl("_thnn_fused_lstm_cell", _lstm_cell, _key)


# Torch copies and restores a tensor by allocating a storage, which this device cannot.

_host_deepcopy = torch.Tensor.__deepcopy__
torch.Tensor.__deepcopy__ = lambda x, memo: (
    x.detach().clone() if x.device == SIM else _host_deepcopy(x, memo)
)


def restored(storage, _location):
    """Serve as the ``map_location`` of ``torch.load`` that moves every tensor to this device."""
    as_bytes = torch.empty(0, dtype=torch.uint8, device=HOST).set_(storage)
    return _alias(as_bytes, SIM).untyped_storage()


class Accelerator(CPUAccelerator):
    def setup_device(self, device):
        assert device == SIM


class Strategy(SingleDeviceStrategy):
    """Lets Lightning train on this device."""

    def __init__(self):
        super().__init__(SIM, Accelerator())
