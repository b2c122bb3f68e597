"""Calling a kernel on tensors. The comment above each kernel in c/ lists its arguments."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.utils._python_dispatch import is_in_torch_dispatch_mode

from torch_bls.arrays import is_recording, needs_graph, numpy_view
from torch_bls.kernels import choice
from torch_bls.threads import allowed_threads, in_parallel

_FEWEST_SHARED_VALUES = 2**18  # for which a further thread is worth starting


def can_take(*tensors: Tensor, dtypes: Sequence[torch.dtype] = (torch.float32,)) -> bool:
    """Whether these are plain values on the CPU, of which nothing needs a graph."""
    if _is_torch_watching() or choice.path() == choice.TORCH:
        return False
    return all(tensor.dtype in dtypes and _is_plain(tensor) for tensor in tensors)


def run(kernel: str, arrays: Sequence[Tensor], numbers: Sequence[float] = ()) -> None:
    from torch_bls.kernels import _compiled

    views = tuple(map(numpy_view, arrays))
    _compiled.run(choice.path(), kernel, views, tuple(numbers))


def has_plain_rows(matrix: Tensor) -> bool:
    """Whether a kernel can read and write it where it is."""
    return matrix.stride(1) == 1 and matrix.stride(0) >= matrix.shape[1]


def in_parts(step: Callable[[slice], None], length: int, values: int, unit: int = 32) -> None:
    """Share range(length) among the threads, in multiples of `unit`. All of it has `values`."""
    parts = max(1, min(allowed_threads(), values // _FEWEST_SHARED_VALUES))
    size = unit * max(1, -(-length // (unit * parts)))
    in_parallel(step, [slice(low, low + size) for low in range(0, length, size)])


def _is_torch_watching() -> bool:
    """Whether something records or changes torch's operations. It would miss a kernel's work."""
    return is_recording() or is_in_torch_dispatch_mode() or torch.is_autocast_enabled("cpu")


def _is_plain(tensor: Tensor) -> bool:
    if type(tensor) not in (Tensor, torch.nn.Parameter) or not tensor.is_cpu:
        return False
    if tensor.layout != torch.strided or tensor.is_neg() or not tensor.numel():
        return False
    if needs_graph(tensor):
        return False
    try:
        address = tensor.data_ptr()
    except RuntimeError:  # it has no storage
        return False
    return address % tensor.element_size() == 0
