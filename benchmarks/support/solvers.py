"""What several benchmarks solve with."""

import warnings

import numpy as np
from scipy.linalg import blas, lapack

import torch_bls
from benchmarks.support.measure import Figures, measured
from torch_bls.cloud import Executor

PROTOCOLS = ("rotation", "paper")


def outsourced(cloud: Executor, protocol: str, **options) -> torch_bls.OutsourcedRidgeSolver:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "protocol='paper' reveals")  # this data is public
        return torch_bls.OutsourcedRidgeSolver(cloud, protocol=protocol, **options)


def floor(rows: int, columns: int, dtype: type = np.float64, solves: bool = True) -> Figures:
    """Bare syrk in `dtype` and a float64 Cholesky, through SciPy."""
    block = np.random.default_rng(0).normal(size=(4000, columns)).astype(dtype)
    syrk = blas.get_blas_funcs("syrk", dtype=dtype)
    with measured() as figures:
        gram = rows * np.eye(columns, order="F", dtype=dtype)
        for low in range(0, rows, len(block)):
            gram = syrk(1.0, block[: rows - low].T, 1.0, gram, overwrite_c=True)
        assert not solves or not lapack.dpotrf(gram, overwrite_a=True, clean=False)[1]
    return figures
