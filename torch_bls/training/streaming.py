"""The one pass: rows to nodes to a ridge system, keeping only a fixed-size summary."""

import sys
from collections import Counter
from collections.abc import Generator
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch

from torch_bls.data.rows import Reservoir, Rows, random_signs
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Label, Targets
from torch_bls.errors import warn
from torch_bls.memory import zeros
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.system import RidgeSystem
from torch_bls.training.balance import totals_of
from torch_bls.training.drift import Drift

SAMPLE_ROWS = 2048


@dataclass
class PassSummary:
    sample: Reservoir  # for the ridge of a small fit, and for probabilities
    fingerprint: int = 0
    classes: Counter[Label] = field(default_factory=Counter)  # by their rows' own weights
    room: int = 0  # for rows to keep whole
    kept: list[Rows] | None = field(default_factory=list)  # None once they are too many

    @classmethod
    def empty(cls, source: Source, room: int = 0) -> "PassSummary":
        return cls(Reservoir(source.fitting(SAMPLE_ROWS), *source.shard), room=room)

    def note(self, rows: Rows, digests: np.ndarray, has_classes: bool) -> None:
        self.sample.add(rows)
        self.fingerprint = (self.fingerprint + rows.fingerprint(digests)) % 2**64
        if has_classes:
            self.classes.update(totals_of(rows))
        self.room -= len(rows)
        self.kept = None if self.kept is None or self.room < 0 else [*self.kept, rows]


def stream(
    source: Source,
    nodes: Nodes,
    targets: Targets,
    system: RidgeSystem,
    summary: PassSummary,
    progress: bool | None,
) -> PassSummary:
    """Add every row to `system` and `summary`. `targets` takes in any new classes."""
    like, meter = nodes.like, system.meter
    buffer = zeros(source.fitting(system.block_rows), nodes.columns, like.dtype, like.device)
    drift = Drift(nodes)
    with closing(_chunks(source, system.block_rows, progress)) as chunks:
        while True:
            with meter.phase("data"):
                if (rows := next(chunks, None)) is None:
                    break
            with meter.phase("data"), system.client_threads():
                (Y, weight), digests = targets.encode(rows), rows.digests()
                Y = torch.cat([random_signs(digests, system.noise_columns), Y], dim=1)
                summary.note(rows, digests, isinstance(targets, ClassTargets))
                drift.watch(rows)
            with meter.phase("features"), node_threads(nodes, system):
                A = nodes.matrix(rows.x, out=buffer[: len(rows)])
                if (weight != 1).any():
                    root = torch.from_numpy(np.sqrt(weight))[:, None]
                    A, Y = A.mul_(root.to(A.dtype).to(A.device)), Y * root
            system.add_rows(A, Y)
    system.end_rows()
    if summary.kept is None:  # rows that are kept will calibrate the model again
        drift.warn_of_any()
    return summary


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


def node_threads(nodes: Nodes, system: RidgeSystem) -> AbstractContextManager[None]:
    """The context in which to run the nodes. Convolutions and backbones keep all their threads."""
    return system.client_threads() if nodes.is_dense else nullcontext()


def _chunks(source: Source, rows: int, progress: bool | None) -> Generator[Rows, None, None]:
    if progress is None:
        progress = sys.stderr is not None and sys.stderr.isatty()
    if not progress:
        yield from source.chunks(rows)
        return
    from tqdm import tqdm

    with tqdm(total=source.expected_rows(), unit=" rows", desc="Fitting", leave=False) as bar:
        for chunk in source.chunks(rows):
            yield chunk
            bar.update(len(chunk))
