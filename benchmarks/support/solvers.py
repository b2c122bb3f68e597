"""What several benchmarks solve with."""

import warnings

import numpy as np
from scipy.linalg import blas, lapack

import torch_bls
from benchmarks.support.measure import Figures, measured
from torch_bls.cloud import Executor

PROTOCOLS = ("rotation", "paper")


def outsourced(cloud: Executor, protocol: str) -> torch_bls.OutsourcedRidgeSolver:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "protocol='paper' reveals")  # this data is public
        return torch_bls.OutsourcedRidgeSolver(cloud, protocol=protocol)


def floor(rows: int, columns: int) -> Figures:
    """Bare float64 syrk and Cholesky, through SciPy."""
    block = np.random.default_rng(0).normal(size=(4000, columns))
    with measured() as figures:
        gram = np.eye(columns, order="F")
        for low in range(0, rows, len(block)):
            gram = blas.dsyrk(1.0, block[: rows - low].T, 1.0, gram, overwrite_c=True)
        failure = lapack.dpotrf(gram, overwrite_a=True, clean=False)[1]
    assert not failure
    return figures
