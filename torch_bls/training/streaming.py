"""The one pass: rows to nodes to a ridge system, keeping only a fixed-size summary."""

import copy
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.rows import Rows, random_signs, rechunk, tempering
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.errors import warn
from torch_bls.memory import zeros
from torch_bls.nn.blocks import BLOCK_ROWS
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.ridge.system import RidgeSystem, closed_on_failure
from torch_bls.threads import allowed_threads
from torch_bls.training.coverage import Coverage
from torch_bls.training.drift import Drift
from torch_bls.training.late_levels import WINDOW_ROWS, windows, with_new_levels
from torch_bls.training.pass_summary import PassSummary
from torch_bls.training.progress import chunks_with_progress

WIRE_ROWS = 512  # that show how much rounding the problem can bear


def stream(
    source: Source,
    nodes: Nodes,
    targets: Targets,
    system: RidgeSystem,
    summary: PassSummary,
    progress: bool | None,
    solver: RidgeSolver | None = None,
) -> tuple[Nodes, RidgeSystem]:
    """Add every row to `system` and `summary`. `targets` takes in any new classes.

    With a `solver` to open wider systems, a table's new levels get columns. The nodes and the
    system that come back then take the place of these.
    """
    form = source.form
    assert form is not None
    drift, coverage, meter = Drift(nodes), Coverage(form), system.meter
    may_grow, rows_before = solver is not None and form.has_categories, system.rows
    block_rows = max(system.block_rows, BLOCK_ROWS * min(8, allowed_threads()))
    with (
        ExitStack() as on_failure,
        closing(chunks_with_progress(source, block_rows, progress)) as chunks,
    ):
        parts, buffer = windows(chunks, source.fitting(WINDOW_ROWS)) if may_grow else chunks, None
        while True:
            with meter.phase("data"):
                if (part := next(parts, None)) is None:
                    break
            is_under_way = system.rows > rows_before
            if may_grow and solver is not None and system.may_gain_columns(is_under_way):
                nodes = with_new_levels(nodes, form, part, targets)
            if nodes.columns > system.columns and solver is not None:
                system = _widened(system, nodes.columns, solver, is_under_way)
                on_failure.callback(system.close)
                summary.node_sample = buffer = None
            if buffer is None:
                like = nodes.like
                buffer = zeros(source.fitting(block_rows), nodes.columns, like.dtype, like.device)
            for rows in rechunk([part], len(buffer)):
                with meter.phase("data"):
                    drift.watch(rows)
                    coverage.watch(nodes, rows.x)
                _add(rows, nodes, targets, system, summary, buffer)
        system.end_rows()
        on_failure.pop_all()
    if summary.kept is None:  # rows that are kept will calibrate the model again
        drift.warn_of_any()
        coverage.warn_of_unknown_levels("They are too rare or too many to learn: merge some.")
    return nodes, system


def _add(
    rows: Rows,
    nodes: Nodes,
    targets: Targets,
    system: RidgeSystem,
    summary: PassSummary,
    buffer: Tensor,
) -> None:
    with system.meter.phase("data"):
        (Y, weight), digests = targets.encode(rows), rows.digests()
        summary.note(rows, digests, isinstance(targets, ClassTargets))
        signs = random_signs(digests, system.noise_columns)
        signs *= torch.from_numpy(np.sqrt(tempering(rows.weight)))[:, None]
        Y = torch.cat([signs, Y], dim=1)
    with system.meter.phase("features"):
        A = nodes.matrix(rows.x, out=buffer[: len(rows)])
        summary.note_nodes(A, rows)
        if (weight != 1).any():
            root = torch.from_numpy(np.sqrt(weight))[:, None]
            A, Y = A.mul_(root.to(A.dtype).to(A.device)), Y * root
    system.add_rows(A, Y)


def _widened(
    system: RidgeSystem, columns: int, solver: RidgeSolver, is_under_way: bool
) -> RidgeSystem:
    """With zeros in the new columns of every row so far. The old system is closed."""
    if is_under_way:
        system.end_rows()
    sums = system.fetched_state() if system.rows else None
    assert sums is None or isinstance(sums, LocalSystem)
    system.close()
    if sums is not None and not system.is_outsourced:
        return sums.padded(columns)
    wider = solver.open_system(replace(system.problem, columns=columns), system.meter)
    with closed_on_failure(wider):
        wider.calibrate_like(system)
        if sums is not None:
            wider.take_over(sums.padded(columns))
    return wider


def calibrate_system(
    system: RidgeSystem,
    sample: Rows,
    nodes: Nodes,
    targets: Targets,
    ridges: tuple[float, ...] | None,
) -> None:
    """`sample` is in an order in which its first rows are even."""
    if not system.wants_calibration:
        return
    with system.meter.phase("calibration"):
        rows = sample[:WIRE_ROWS]
        Y, weight = copy.deepcopy(targets).encode(rows)
        A, root = nodes.matrix(rows.x).cpu(), torch.from_numpy(np.sqrt(weight))[:, None]
        system.calibrate(A.mul_(root.to(A)), Y * root, min(ridges) if ridges else None)


def require_classes(targets: Targets, summary: PassSummary) -> None:
    if not isinstance(targets, ClassTargets):
        return
    weighty = {label for label in summary.classes if targets.class_weight.get(label, 1.0) > 0}
    if len(weighty) < 2:
        raise ValueError(
            f"The data has only one class with any weight, {list(weighty)}, and "
            "classification needs at least two. Check the labels, or pass task='regression' if "
            "they are values."
        )
    unused = targets.class_weight.keys() - set(targets.labels)
    if unused and weighty - targets.class_weight.keys():
        warn(f"class_weight names {list(unused)}, which the data's classes do not include.")
