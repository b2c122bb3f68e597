"""The one pass: rows to nodes to a ridge system, keeping only a fixed-size summary."""

import copy
from collections import Counter
from contextlib import AbstractContextManager, closing, nullcontext
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.rows import Reservoir, Rows, random_signs
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Label, Targets
from torch_bls.errors import warn
from torch_bls.memory import zeros
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.system import RidgeSystem
from torch_bls.training.balance import totals_of
from torch_bls.training.drift import Drift
from torch_bls.training.progress import chunks_with_progress

SAMPLE_ROWS = 2048
EXACT_ROWS = 1024  # up to which each is left out in turn, on this machine

WIRE_ROWS = 512  # that show how much rounding the problem can bear


@dataclass
class PassSummary:
    sample: Reservoir  # for the ridge of a small fit, and for probabilities
    fingerprint: int = 0
    classes: Counter[Label] = field(default_factory=Counter)  # by their rows' own weights
    room: int = 0  # for rows to keep whole
    kept: list[Rows] | None = field(default_factory=list)  # None once they are too many
    # Where the inputs are too large for the sample to hold EXACT_ROWS: their nodes, while so few.
    node_sample: Reservoir | None = None

    @classmethod
    def empty(cls, source: Source, room: int = 0) -> "PassSummary":
        sample = Reservoir(source.fitting(SAMPLE_ROWS), *source.shard)
        is_small = sample.size < EXACT_ROWS and source.shard == (0, 1)
        return cls(sample, room=room, node_sample=Reservoir(EXACT_ROWS) if is_small else None)

    def note_nodes(self, A: Tensor, rows: Rows) -> None:
        if self.node_sample is None or self.node_sample.next_position + len(A) > EXACT_ROWS:
            self.node_sample = None
        else:
            self.node_sample.add(Rows(A.cpu(), rows.y, rows.weight))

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
    with closing(chunks_with_progress(source, system.block_rows, progress)) as chunks:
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
                summary.note_nodes(A, rows)
                if (weight != 1).any():
                    root = torch.from_numpy(np.sqrt(weight))[:, None]
                    A, Y = A.mul_(root.to(A.dtype).to(A.device)), Y * root
            system.add_rows(A, Y)
    system.end_rows()
    if summary.kept is None:  # rows that are kept will calibrate the model again
        drift.warn_of_any()
    return summary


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
    with system.meter.phase("calibration"), node_threads(nodes, system):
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


def node_threads(nodes: Nodes, system: RidgeSystem) -> AbstractContextManager[None]:
    """The context in which to run the nodes. Convolutions and backbones keep all their threads."""
    return system.client_threads() if nodes.is_dense else nullcontext()
