"""Anything array-like to a floating-point tensor, without losing precision."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
import torch.utils.dlpack
from torch import Tensor


def as_float_tensor(values: Any, name: str) -> Tensor:
    """float32 where that holds every value exactly, else float64. May share memory."""
    if not isinstance(values, Tensor):
        array = _numeric_array(values, name)
        dtype = np.float32 if np.can_cast(array.dtype, np.float32) else np.float64
        array = np.require(array, dtype, ["C", "W"])
        # NumPy calls an axis of length one contiguous even when its stride is negative.
        return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)
    if values.is_complex():
        raise TypeError(f"{name} must be real, not complex. Pass the two parts as columns.")
    if values.layout != torch.strided:
        values = values.to_dense()
    narrow = values.element_size() <= 2 or values.dtype == torch.float32
    if not narrow and widest_float(values.device) != torch.float64:
        values = values.cpu()
    return values.to(torch.float32 if narrow else torch.float64)


def first_non_finite_row(values: Tensor) -> int | None:
    if values.numel() == 0 or bool(values.sum().isfinite()):
        return None
    bad = (~values.isfinite()).reshape(len(values), -1).any(dim=1).nonzero()
    return int(bad[0]) if len(bad) else None


def _numeric_array(values: Any, name: str) -> np.ndarray:
    if hasattr(values, "toarray"):
        values = values.toarray()
    if isinstance(values, list | tuple) and values and isinstance(values[0], Tensor):
        values = [as_float_tensor(item, name).detach().cpu().numpy() for item in values]
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them in, or drop those rows.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"{name} must have the same shape in every row. Pad or resize the samples."
        ) from error
    if array.dtype.kind == "O":
        try:
            return np.where(np.vectorize(_is_na, otypes=[bool])(array), np.nan, array).astype(
                np.float64
            )
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be numbers ({error}). Encode text and categories first."
            ) from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must be real numbers, not {array.dtype}. Encode them first.")
    return array


def _is_na(value: Any) -> bool:
    """pandas' own missing value has no float form."""
    return type(value).__name__ == "NAType"


@contextmanager
def full_precision() -> Iterator[None]:
    """Suspend the caller's autocast: large output weights that cancel do not survive 16 bits."""
    with ExitStack() as stack:
        for kind in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(kind):
                stack.enter_context(torch.autocast(kind, enabled=False))
        yield


def widest_float(device: torch.device) -> torch.dtype:
    """Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def on_device(values: Tensor, device: torch.device) -> Tensor:
    if values.dtype == torch.float64:
        values = values.to(widest_float(device))
    return values.to(device)


def integer_array(values: Sequence[int]) -> np.ndarray:
    """int64, or uint64 where that is needed. NumPy by itself might round them to floats."""
    try:
        return np.array(values, np.uint64 if max(values, default=0) >= 2**63 else np.int64)
    except OverflowError:
        raise ValueError("The labels do not fit 64 bits. Pass them as strings.") from None


def norm(X: Tensor) -> float:
    """The Frobenius norm, safe from squares that overflow or vanish."""
    size = float(torch.linalg.vector_norm(X))
    if 1e-140 < size < 1e140:
        return size
    largest = float(X.abs().max())
    return largest * float(torch.linalg.vector_norm(X / largest)) if largest else 0.0


def raw_bytes(values: Tensor) -> memoryview:
    """For a digest. A contiguous tensor on the CPU is not copied."""
    flat = values.detach().cpu().contiguous().reshape(-1)
    return flat.view(torch.uint8).numpy().data if len(flat) else memoryview(b"")


def rms(values: Tensor) -> float:
    return float(torch.linalg.vector_norm(values)) / values.numel() ** 0.5 or 1.0


def numpy_view(values: Tensor) -> np.ndarray:
    """Of a tensor on the CPU. `Tensor.numpy` would forbid its owner ever to resize it."""
    return torch.utils.dlpack.from_dlpack(torch.utils.dlpack.to_dlpack(values.detach())).numpy()


def is_transformed() -> bool:
    """Whether this runs under torch.func, whose tensors do not show their values."""
    return torch._C._are_functorch_transforms_active()


def needs_graph(values: Tensor) -> bool:
    """Whether what is computed from these must be open to differentiation."""
    return is_transformed() or has_gradient(values)


def has_gradient(values: Tensor) -> bool:
    """Backward or forward."""
    if not is_transformed() and torch.autograd.forward_ad.unpack_dual(values).tangent is not None:
        return True
    return values.requires_grad and torch.is_grad_enabled()


def is_recording() -> bool:
    """Whether torch is making a graph, in which a loop or a branch would hold for all inputs."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()
