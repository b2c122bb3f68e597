"""In-place BLAS and LAPACK on views of tensors.

torch has no `syrk`, which halves the cost of a Gram matrix, so on the CPU these call SciPy's BLAS.
They go through its C entry points because its Python wrappers copy views and hold the GIL, which
would leave a worker unable to answer during a solve. Other devices, and small calls, use torch.

BLAS is column-major: it sees a row-major matrix as its transpose, and our lower triangle as upper.
"""

import ctypes
import functools
from collections.abc import Callable

import torch
from torch import Tensor

_SMALL_SIDE = 512
_SMALL_VALUES = 2**19
# Of a product in float32 that may be rounded. A client that makes no larger one needs no SciPy,
# whose import takes as long as fifty of them.
_ROUGH_SIDE = 1024
_THIN_COLUMNS = 32  # a solve for so few waits for memory, and further threads only get in its way


def gemm(C: Tensor, A: Tensor, B: Tensor, alpha: float = 1.0) -> None:
    """C += alpha AB."""
    if not _has_blas(C, len(B), C.numel()):
        C.addmm_(A, B, alpha=alpha)
    elif C.numel() and A.numel():
        (m, k), n = A.shape, B.shape[1]
        assert C.shape == (m, n) and len(B) == k
        flags = (_flag(B), _flag(A))
        _call("gemm", C.dtype, *flags, n, m, k, alpha, *_matrix(B), *_matrix(A), 1.0, *_rows(C))


def syrk(C: Tensor, A: Tensor, alpha: float = 1.0, *, may_round: bool = False) -> None:
    """C += alpha AᵀA, in the lower triangle at least."""
    is_rough = may_round and C.dtype == torch.float32 and max(A.shape) <= _ROUGH_SIDE
    if is_rough or not _has_blas(C, len(C), A.numel()):
        C.addmm_(A.T, A, alpha=alpha)
    elif A.numel():
        k, n = A.shape
        assert C.shape == (n, n)
        _call("syrk", C.dtype, "U", _flag(A), n, k, alpha, *_matrix(A), 1.0, *_rows(C))


def trsm(L: Tensor, B: Tensor, *, transpose: bool = False) -> None:
    """B = L⁻¹B, or L⁻ᵀB, reading only the lower triangle of L."""
    is_thin = B.shape[1] <= _THIN_COLUMNS and L.is_contiguous() and L.dtype == torch.float64
    if is_thin or not _has_blas(L, len(L), B.numel()):
        B.copy_(torch.linalg.solve_triangular(L.T if transpose else L, B, upper=transpose))
    elif B.numel():
        n, k = B.shape
        assert L.shape == (n, n)
        if _flag(B) == "N":
            side, flag, shape = "R", "T" if transpose else "N", (k, n)
        else:
            side, flag, shape = "L", "N" if transpose else "T", (n, k)
        _call("trsm", L.dtype, side, "U", flag, "N", *shape, 1.0, *_rows(L), *_matrix(B))


def potrf(C: Tensor) -> bool:
    """Replace the lower triangle by its Cholesky factor. False if not positive definite."""
    if _has_blas(C, len(C), C.numel()):
        status = ctypes.c_int()
        _call("potrf", C.dtype, "U", len(C), *_rows(C), status)
        failed = status.value
    else:
        factor, info = torch.linalg.cholesky_ex(C)
        C.copy_(factor)
        failed = int(info)
    return not failed and bool(C.diagonal().isfinite().all())


def _has_blas(matrix: Tensor, side: int, values: int) -> bool:
    """For about `side` x `values` products. SciPy's threads spin long after a call, which slows
    torch's by more than a small call saves. In float32, torch may round as the user allows it."""
    is_small = side <= _SMALL_SIDE and values <= _SMALL_VALUES
    suits_torch = is_small and matrix.dtype == torch.float64
    return matrix.device.type == "cpu" and not suits_torch


def _flag(matrix: Tensor) -> str:
    """ "N" for a row-major view, "T" for a column-major one."""
    rows, columns = matrix.shape
    if (columns == 1 or matrix.stride(1) == 1) and (rows == 1 or matrix.stride(0) >= columns):
        return "N"
    assert matrix.stride(0) == 1 or rows == 1, "BLAS needs one dense axis"
    return "T"


def _matrix(matrix: Tensor) -> tuple[Tensor, int]:
    """The matrix with its leading dimension."""
    by_rows = matrix if _flag(matrix) == "N" else matrix.T
    return matrix, max(by_rows.stride(0), by_rows.shape[1])


def _rows(matrix: Tensor) -> tuple[Tensor, int]:
    assert _flag(matrix) == "N"
    return _matrix(matrix)


def _call(name: str, dtype: torch.dtype, *arguments: object) -> None:
    prefix = {torch.float32: "s", torch.float64: "d"}[dtype]
    pointers: list[object] = []
    for argument in arguments:
        if isinstance(argument, Tensor):
            assert argument.dtype == dtype and argument.device.type == "cpu"
            pointers.append(argument.data_ptr())
        elif isinstance(argument, str):
            pointers.append(argument.encode())
        elif isinstance(argument, float):
            real = ctypes.c_float(argument) if prefix == "s" else ctypes.c_double(argument)
            pointers.append(ctypes.byref(real))
        elif isinstance(argument, int):
            pointers.append(ctypes.byref(ctypes.c_int(argument)))
        else:
            assert isinstance(argument, ctypes.c_int)
            pointers.append(ctypes.byref(argument))
    _routine(prefix + name, len(arguments))(*pointers)


@functools.cache
def _routine(name: str, argument_count: int) -> Callable[..., None]:
    from scipy.linalg import cython_blas, cython_lapack

    capsule = {**cython_blas.__pyx_capi__, **cython_lapack.__pyx_capi__}[name]
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )(capsule)
    if b"int *" not in signature:
        raise ImportError("torch_bls needs a SciPy with 32-bit BLAS indices, as in its wheels.")
    address = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * argument_count)(address)
