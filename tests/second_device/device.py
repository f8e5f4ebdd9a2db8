"""A stand-in for a GPU, made from torch's spare backend (PrivateUse1).

Its tensors are plain `torch.Tensor`s. Each of their storages points at the memory of a CPU storage,
and every operation is done by the CPU's kernel, so the numbers are the CPU's. It keeps the rules
that break code which was only ever run on a CPU:

- An operation cannot mix its tensors with the CPU's, and NumPy cannot read them.
- It has a random generator of its own.
- It has no float64, like Apple's MPS.
- An RNN has no backward pass in evaluation mode, like cuDNN's.

`install()` cannot be undone, so it belongs in a process of its own.
"""

import contextlib
from functools import partial

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils import backend_registration
from torch.utils._pytree import tree_leaves, tree_map

NAME = "standin"
aten = torch.ops.aten

# As on CUDA, these may take CPU tensors: a copy's source or destination, and indices.
_COPIES = {"aten::copy_", "aten::_to_copy"}
_TAKE_INDICES = {"aten::index", "aten::index_put", "aten::index_put_", "aten::_index_put_impl_"}

# torch's generic versions of these expect more of a backend, so they go to the CPU whole.
_DONE_WHOLE = "copy_ convolution convolution_backward native_layer_norm native_group_norm".split()

_generator = torch.Generator()
_libraries = []  # torch drops a library's kernels when the library is collected


def is_supported():
    return hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


def install():
    backend_registration._setup_privateuseone_for_python_backend(NAME, _DeviceModule())
    torch.autograd.set_multithreading_enabled(False)  # the device has no thread for backward passes

    every_operation, operations = (torch.library.Library(space, "IMPL") for space in ("_", "aten"))
    _libraries.extend([every_operation, operations])
    every_operation.fallback(_dispatch, "PrivateUse1")
    for name in _DONE_WHOLE:
        operations.impl(name, partial(_dispatch, getattr(aten, name).default), "PrivateUse1")
    for rnn in (aten.lstm, aten.gru, aten.rnn_tanh, aten.rnn_relu):
        for key in ("AutogradPrivateUse1", "PrivateUse1"):
            operations.impl(rnn.input, partial(_cudnn_rnn, rnn.input), key)
    every_operation.fallback(torch.library.fallthrough_kernel, "AutocastPrivateUse1")
    operations.impl("linear", _autocast_linear, "AutocastPrivateUse1")

    # `deepcopy` and `torch.load` ask for an allocator, which a backend in Python cannot have.
    plain_clone = torch.UntypedStorage.clone
    torch.UntypedStorage.clone = lambda storage: (
        _wrap(storage.host.clone()) if storage.device.type == NAME else plain_clone(storage)
    )
    torch.serialization.register_package(
        0, lambda storage: None, lambda host, place: _wrap(host) if NAME in place else None
    )
    # Printing a tensor would otherwise convert it to float64 on the device.
    torch._tensor_str.tensor_totype = lambda tensor: tensor.cpu().double()


def strategy():
    """For `Trainer(strategy=..., accelerator="auto")`."""
    return SingleDeviceStrategy(torch.device(NAME, 0), accelerator=_Accelerator())


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        """The CPU's accelerator would refuse any other device."""


class _DeviceModule:
    """What `torch.cuda` is for CUDA."""

    def is_available(self):
        return True

    def is_initialized(self):
        return True

    def _is_in_bad_fork(self):
        return False

    def device_count(self):
        return 1

    def current_device(self):
        return 0

    def get_amp_supported_dtype(self):
        return [torch.bfloat16, torch.float16]

    def manual_seed_all(self, seed):
        _generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        return _generator.get_state()

    def set_rng_state(self, state, device=None):
        _generator.set_state(state)


def _dispatch(operation, *args, **kwargs):
    """The one kernel of the device."""
    with torch._C.DisableTorchFunction():  # a real kernel's work is hidden from Python
        if operation.is_view or operation.overloadpacket is aten.set_:
            return _change_layout(operation, *args, **kwargs)
        _check_devices(operation, args, kwargs)
        return _compute(operation, args, kwargs)


def _change_layout(operation, *args, **kwargs):
    """The CPU's kernels for views read no memory, so they can take the device's tensors."""
    return operation.redispatch(torch.DispatchKeySet(torch.DispatchKey.CPU), *args, **kwargs)


def _check_devices(operation, args, kwargs):
    name = operation._schema.name
    if name in _COPIES:
        return
    if name in _TAKE_INDICES:
        args = args[0], *args[2:]
    for value in tree_leaves((args, kwargs)):
        if torch.is_tensor(value) and value.is_cpu and value.ndim > 0:
            raise RuntimeError(f"Expected all tensors to be on the same device, in {name}.")


def _compute(operation, args, kwargs):
    originals = {}  # for each CPU view, by its id: the view, and the tensor that it stands for

    def to_host(value):
        if isinstance(value, torch.device):
            return torch.device("cpu")
        if not torch.is_tensor(value):
            return value
        view = value if value.is_cpu else _host_view(value)
        originals[id(view)] = view, value
        return view

    def to_device(result):
        if not torch.is_tensor(result):
            return result
        if id(result) not in originals:
            return _new_tensor(result)
        _, original = originals[id(result)]  # the operation worked in place, or on `out=`
        if original.shape != result.shape:
            _point_at(original, result)
        return original

    args, kwargs = tree_map(to_host, (args, kwargs))
    kernel = operation.overloadpacket if _has_number_for_tensor(operation, args) else operation
    is_random = torch.Tag.nondeterministic_seeded in operation.tags
    with _own_generator() if is_random else contextlib.nullcontext():
        return tree_map(to_device, kernel(*args, **kwargs))


def _has_number_for_tensor(operation, args):
    """In `x % 2`, torch hands the 2 to Python as a number, which only another overload takes."""
    return any(
        isinstance(parameter.type, torch.TensorType) and isinstance(value, int | float | complex)
        for parameter, value in zip(operation._schema.arguments, args, strict=False)
    )


@contextlib.contextmanager
def _own_generator():
    cpu_state = torch.get_rng_state()
    torch.set_rng_state(_generator.get_state())
    try:
        yield
    finally:
        _generator.set_state(torch.get_rng_state())
        torch.set_rng_state(cpu_state)


def _wrap(host):
    """A storage on the device, with the memory of the CPU storage `host`, which it keeps alive."""
    device = torch.device(NAME, 0)
    storage = torch._C._construct_storage_from_data_pointer(host.data_ptr(), device, host.nbytes())
    storage.host = host
    return storage


def _host_view(tensor):
    view = torch.empty(0, dtype=tensor.dtype)
    if tensor.numel() == 0:
        return view.new_empty(tensor.shape)
    view.set_(tensor.untyped_storage().host, tensor.storage_offset(), tensor.shape, tensor.stride())
    return view.conj() if tensor.is_conj() else view


def _new_tensor(host):
    if host.dtype in (torch.float64, torch.complex128):
        raise TypeError(f"The device {NAME} does not support {host.dtype}.")
    tensor = torch._C._acc.create_empty_tensor((0,), host.dtype)
    _point_at(tensor, host)
    return tensor


def _point_at(tensor, host):
    layout = host.storage_offset(), host.shape, host.stride()
    storage = _wrap(host.untyped_storage())
    _change_layout(aten.set_.source_Storage_storage_offset, tensor, storage, *layout)


def _autocast_linear(*tensors):
    """Of all the operations that a GPU runs in half precision, only this one is imitated."""
    dtype = torch.get_autocast_dtype(NAME)
    with torch.autocast(NAME, enabled=False), torch._C.DisableTorchFunction():
        return aten.linear(*(None if tensor is None else tensor.to(dtype) for tensor in tensors))


def _cudnn_rnn(rnn, inputs, state, weights, biases, layers, dropout, training, *layout):
    device = inputs.device
    tensors = tree_map(torch.Tensor.cpu, (inputs, state, weights))
    with _own_generator():
        results = rnn(*tensors, biases, layers, dropout, training, *layout)
    if torch.backends.cudnn.enabled and not training:
        results = map(_without_backward, results)
    return tuple(result.to(device) for result in results)


def _without_backward(tensor):
    """The error comes from C++, as one from a Python hook would abort the process."""
    message = "cudnn RNN backward can only be called in training mode"
    return torch._C._functions.DelayedError(message, 1)(tensor) if tensor.requires_grad else tensor
