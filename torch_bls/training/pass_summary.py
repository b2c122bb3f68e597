"""What is kept of the rows as they stream past, in bounded memory."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np
from torch import Tensor

from torch_bls.data.rows import Reservoir, Rows
from torch_bls.data.source import Source
from torch_bls.data.targets import Label, labels_of
from torch_bls.training.balance import totals_of

SAMPLE_ROWS = 2048
_MOST_KEPT_CLASSES = 16
EXACT_ROWS = 1024  # up to which each is left out in turn, on this machine


@dataclass
class PassSummary:
    sample: Reservoir  # for the ridge of a small fit, and for probabilities
    fingerprint: int = 0
    classes: Counter[Label] = field(default_factory=Counter)  # by their rows' own weights
    room: int = 0  # for rows to keep whole
    kept: list[Rows] | None = field(default_factory=list)  # None once they are too many
    # Where the inputs are too large for the sample to hold EXACT_ROWS: their nodes, while so few.
    node_sample: Reservoir | None = None
    # Some rows of each class, so that the rare ones have enough to calibrate their probabilities.
    by_class: dict[Label, Reservoir] | None = None

    @classmethod
    def empty(cls, source: Source, room: int = 0) -> "PassSummary":
        sample = Reservoir(source.fitting(SAMPLE_ROWS), *source.shard)
        is_small = sample.size < EXACT_ROWS and source.shard == (0, 1)
        by_class: dict[Label, Reservoir] | None = {} if source.shard == (0, 1) else None
        return cls(
            sample,
            room=room,
            node_sample=Reservoir(EXACT_ROWS) if is_small else None,
            by_class=by_class,
        )

    def note_nodes(self, A: Tensor, rows: Rows) -> None:
        if self.node_sample is None or self.node_sample.next_position + len(A) > EXACT_ROWS:
            self.node_sample = None
        else:
            self.node_sample.add(Rows(A.cpu(), rows.y, rows.weight))

    def _note_by_class(self, rows: Rows) -> None:
        if self.by_class is None:
            return
        labels, places = np.unique(labels_of(rows.y), return_inverse=True)
        if len(self.by_class.keys() | set(labels.tolist())) > _MOST_KEPT_CLASSES:
            self.by_class = None
            return
        for number, label in enumerate(labels.tolist()):
            empty = Reservoir(max(1, self.sample.size // _MOST_KEPT_CLASSES * 2))
            self.by_class.setdefault(label, empty).add(rows[np.flatnonzero(places == number)])

    def note(self, rows: Rows, digests: np.ndarray, has_classes: bool) -> None:
        self.sample.add(rows)
        self.fingerprint = (self.fingerprint + rows.fingerprint(digests)) % 2**64
        if has_classes:
            self._note_by_class(rows)
            self.classes.update(totals_of(rows))
        self.room -= len(rows)
        self.kept = None if self.kept is None or self.room < 0 else [*self.kept, rows]
