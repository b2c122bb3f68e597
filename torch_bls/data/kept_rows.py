"""The rows that are kept as the rest stream past, in bounded memory."""

import copy
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torch_bls.data.inputs import InputForm
from torch_bls.data.reservoir import Reservoir
from torch_bls.data.rows import Rows, concatenate, faded_weights
from torch_bls.data.source import rows_that_fit
from torch_bls.data.targets import Label, labels_of

SAMPLE_ROWS = 2048
EXACT_ROWS = 1024  # up to which each row is left out in turn, on this machine

_MOST_KEPT_CLASSES = 16
_CLASS_SAMPLE_SHARE = 1 / 8  # of the sample's size, for each class


@dataclass
class KeptRows:
    """They choose the ridge of a small fit, and calibrate the probabilities of any."""

    sample: Reservoir
    # Where the inputs are too large for `sample` to hold EXACT_ROWS: their nodes, while so few.
    node_sample: Reservoir | None = None
    # So that a rare class has enough rows too. None once there are too many classes.
    by_class: dict[Label, Reservoir] | None = None
    # A table's rows that have a level or a gap with no indicator yet, with the weight they got.
    waiting: Rows | None = None
    # (2, columns): the least and the greatest of each column of a table. A file does not hold them.
    extremes: np.ndarray | None = None
    groups: np.ndarray | None = None  # the keys of those that have been learnt
    has_forgotten: bool = False  # whether some rows were learnt that the samples know nothing of

    @classmethod
    def empty(cls, form: InputForm) -> "KeptRows":
        sample = Reservoir(rows_that_fit(SAMPLE_ROWS, form))
        node_sample = Reservoir(EXACT_ROWS) if sample.size < EXACT_ROWS else None
        return cls(sample, node_sample, by_class={})

    @classmethod
    def forgotten(cls, form: InputForm, rows: int) -> "KeptRows":
        """None, of so many that were learnt."""
        sample = Reservoir(rows_that_fit(SAMPLE_ROWS, form))
        sample.seen = rows
        return cls(sample, has_forgotten=True)

    @classmethod
    def pooled(cls, shards: list["KeptRows"]) -> "KeptRows":
        """Those of several ranks, as if one had seen all their rows."""
        pool = cls(Reservoir.pooled([shard.sample for shard in shards]))
        node_samples = [shard.node_sample for shard in shards if shard.node_sample is not None]
        if len(node_samples) == len(shards) and pool.sample.seen <= EXACT_ROWS:
            pool.node_sample = Reservoir.pooled(node_samples)
        by_class = [shard.by_class for shard in shards if shard.by_class is not None]
        labels = dict.fromkeys(label for own in by_class for label in own)
        if len(by_class) == len(shards) and len(labels) <= _MOST_KEPT_CLASSES:
            pool.by_class = {
                label: Reservoir.pooled([own[label] for own in by_class if label in own])
                for label in labels
            }
        waiting = [shard.waiting for shard in shards if shard.waiting is not None]
        if waiting:
            pool.waiting = concatenate(waiting)
        for shard in shards:
            if shard.extremes is not None:
                pool.note_extremes(shard.extremes)
        return pool

    @property
    def can_judge(self) -> bool:
        """Whether they stand for all the rows that count."""
        return not self.has_forgotten and not self.sample.is_empty

    def copy(self) -> "KeptRows":
        """One that takes further rows, and leaves this one as it is."""
        twin = replace(self, sample=copy.copy(self.sample), node_sample=copy.copy(self.node_sample))
        if self.by_class is not None:
            twin.by_class = {label: copy.copy(rows) for label, rows in self.by_class.items()}
        return twin

    def faded(self, decay: float) -> "KeptRows":
        """The samples follow the rows that now count."""
        faded = replace(self, sample=self.sample.faded(decay), node_sample=None)
        if self.by_class is not None:
            faded.by_class = {label: rows.faded(decay) for label, rows in self.by_class.items()}
            for rows in faded.by_class.values():
                rows.seen = max(len(rows.tickets), round(decay * rows.seen))
        if self.waiting is not None:
            faded.waiting = replace(self.waiting, weight=faded_weights(self.waiting.weight, decay))
        return faded

    def note(self, rows: Rows, A: Tensor, positions: np.ndarray, is_unseen: np.ndarray) -> None:
        """`A` is the rows' nodes, and `positions` their places in all the data.

        Only rows whose targets no node has seen are kept, since the others would flatter the model.
        """
        self.sample.add(rows, positions, may_keep=is_unseen)
        if self.node_sample is None or self.node_sample.seen + len(A) > EXACT_ROWS:
            self.node_sample = None
        else:
            self.node_sample.add(Rows(A.cpu(), rows.y, rows.weight, keys=rows.keys), positions)

    def note_extremes(self, table: np.ndarray) -> None:
        if self.extremes is not None:
            table = np.concatenate([self.extremes, table])
        self.extremes = np.stack([np.fmin.reduce(table), np.fmax.reduce(table)])

    def note_by_class(self, rows: Rows, positions: np.ndarray, is_unseen: np.ndarray) -> None:
        if self.by_class is None:
            return
        labels, classes = np.unique(labels_of(rows.y), return_inverse=True)
        if len(self.by_class.keys() | set(labels.tolist())) > _MOST_KEPT_CLASSES:
            self.by_class = None
            return
        size = max(1, int(self.sample.size * _CLASS_SAMPLE_SHARE))
        for number, label in enumerate(labels.tolist()):
            reservoir = self.by_class.setdefault(label, Reservoir(size))
            reservoir.add(rows, positions, np.flatnonzero(classes == number), is_unseen)
