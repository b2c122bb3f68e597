"""What several benchmarks solve with."""

import contextlib
import os
import warnings

import numpy as np
import torch
from scipy.linalg import blas, lapack
from threadpoolctl import threadpool_limits

import torch_bls
from benchmarks.support.data import IMAGES, Jittered
from benchmarks.support.measure import Figures, measured
from torch_bls.cloud import Executor

PROTOCOLS = ("rotation", "paper")


def outsourced(cloud: Executor, protocol: str, **options) -> torch_bls.OutsourcedRidgeSolver:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "protocol='paper' reveals")  # this data is public
        return torch_bls.OutsourcedRidgeSolver(cloud, protocol=protocol, **options)


def floor(
    rows: int,
    columns: int,
    dtype: type = np.float64,
    solves: bool = True,
    threads: int | None = None,
) -> Figures:
    """Bare syrk in `dtype` and a float64 Cholesky, through SciPy."""
    block = np.random.default_rng(0).normal(size=(4000, columns)).astype(dtype)
    syrk = blas.get_blas_funcs("syrk", dtype=dtype)
    with threadpool_limits(threads), measured() as figures:
        gram = rows * np.eye(columns, order="F", dtype=dtype)
        for low in range(0, rows, len(block)):
            gram = syrk(1.0, block[: rows - low].T, 1.0, gram, overwrite_c=True)
        assert not solves or not lapack.dpotrf(gram, overwrite_a=True, clean=False)[1]
    return figures


def use_one_thread() -> None:
    """Threads that wait for each other would add to the CPU time."""
    threadpool_limits(1)
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"  # for spawned workers


def measured_fit(name: str, rows: int, settings: dict, options: dict | None) -> dict:
    """On one thread: in mixed precision here, or with these options on spawned workers.

    Beyond the data's own rows come shifted and turned copies.
    """
    data, solver, pids = IMAGES[name]().head(rows), torch_bls.LocalRidgeSolver("mixed"), []
    train = data.train if rows <= len(data.y) else Jittered(data, rows)
    use_one_thread()
    with contextlib.ExitStack() as stack:
        if options is not None:
            workers = 3 if options.get("protocol") == "sharing" else 1
            cloud = stack.enter_context(torch_bls.spawn_cloud(workers=workers))
            solver, pids = torch_bls.OutsourcedRidgeSolver(cloud, **options), cloud.pids[:1]
        with measured(pids) as figures:
            model = torch_bls.fit(train, solver=solver, seed=0, progress=False, **settings)
    predicted = model.predict(data.test_x).numpy()
    accuracy = (predicted == data.test_y.numpy()).mean()
    return figures | {"predicted": predicted, "accuracy": accuracy, "report": model.report}
