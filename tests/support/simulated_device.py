"""A device named "simulated", whose tensors hold CPU values and keep CUDA's rules.

Importing this registers it for the whole process. As a script, it is `torch-bls` with that device.
"""

import functools
import sys
import threading
from collections import Counter

import torch
from torch.utils import _pytree as trees
from torch.utils.backend_registration import _setup_privateuseone_for_python_backend

_setup_privateuseone_for_python_backend("simulated")
DEVICE = torch.device("simulated", 0)
operations_by_thread = Counter()

aten = torch.ops.aten
_TAKE_HOST_INDICES = (aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_)
_PRODUCTS = (aten.mm, aten.bmm, aten.addmm, aten.addmm_, aten.baddbmm)


class Simulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        with torch.inference_mode(held.is_inference()):
            tensor = cls._make_wrapper_subclass(
                cls, held.shape, dtype=held.dtype, device=DEVICE, **layout
            )
        tensor.held = held
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, arguments=(), options=None):
        return _run(operation, *arguments, **(options or {}))

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("A tensor on a device has no NumPy view. Call cpu() first.")
        return self.held.numpy().copy()

    def tolist(self):
        return self.held.tolist()

    def __reduce_ex__(self, protocol):
        return Simulated, (self.held,)

    def __deepcopy__(self, copies):
        return copies.setdefault(id(self), Simulated(self.held.clone()))

    def __format__(self, form):
        return format(self.held, form)

    def __repr__(self):
        return f"Simulated({self.held})"


def _held(value):
    return value.held if isinstance(value, Simulated) else value


def _require_one_device(operation, arguments, options):
    """Only a copy, an index and a scalar that is read may be on the host."""
    if operation.overloadpacket in (aten.copy_, aten._copy_from):
        return
    if operation.overloadpacket in _TAKE_HOST_INDICES:
        arguments = (arguments[0], *arguments[2:])
    written = options.get("out", arguments[0]) if operation._schema.is_mutable else None
    for value in trees.tree_leaves((arguments, options)):
        is_on_host = isinstance(value, torch.Tensor) and not isinstance(value, Simulated)
        if is_on_host and (value.ndim or value is written):
            raise RuntimeError(f"{operation} got tensors on two devices.")


def _as_tf32(matrix):
    if matrix.dtype != torch.float32:
        return matrix
    return ((matrix.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


def _run(operation, *arguments, **options):
    _require_one_device(operation, arguments, options)
    operations_by_thread[threading.current_thread()] += 1
    given = [
        each for each in trees.tree_leaves((arguments, options)) if isinstance(each, Simulated)
    ]
    arguments, options = trees.tree_map(_held, (list(arguments), options))
    stays = torch.device(options.get("device") or DEVICE).type != "cpu"
    if "device" in options:
        options["device"] = "cpu"
    if operation.overloadpacket in _PRODUCTS:
        if not arguments[-1].is_floating_point():
            raise RuntimeError("CUDA has no product of integer matrices.")
        if torch.backends.cuda.matmul.allow_tf32:
            arguments[-2:] = map(_as_tf32, arguments[-2:])
    if operation is aten.convolution_overrideable.default:
        operation = aten.convolution.default
    results = operation(*arguments, **options)

    def on_device(result):
        if not operation._schema.is_mutable:
            return Simulated(result)
        return next((each for each in given if each.held is result), result)

    return trees.tree_map_only(torch.Tensor, on_device, results) if stays else results


def _copy_from(source, destination, non_blocking=False):
    _held(destination).copy_(_held(source))
    return destination


# These reach the device without any tensor that could dispatch them, or are its own to give.
_library = torch.library.Library("aten", "IMPL")
_library.impl("_copy_from", _copy_from, "PrivateUse1")
for _name in (
    "empty.memory_format",
    "empty_strided",
    "arange",
    "arange.start",
    "arange.start_step",
    "eye",
    "eye.m",
):
    _packet, _, _overload = _name.partition(".")
    _operation = getattr(getattr(aten, _packet), _overload or "default")
    _library.impl(_name, functools.partial(_run, _operation), "PrivateUse1")


if __name__ == "__main__":
    from torch_bls.cli import main

    sys.exit(main(sys.argv[1:]))
