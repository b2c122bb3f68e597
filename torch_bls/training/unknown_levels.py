"""Telling the user of levels and gaps that the model has nothing for."""

from collections import Counter

import numpy as np
from torch import Tensor

from torch_bls.data.inputs import InputForm
from torch_bls.errors import warn
from torch_bls.nn.nodes import Nodes

_NOTABLE_SHARE = 0.05  # of the rows
_FEWEST_NOTABLE_GAPS = 20  # fewer may only be waiting for their indicator


class UnknownLevels:
    """Counts the rows whose level or gap has no indicator."""

    def __init__(self, form: InputForm) -> None:
        self._names = form.columns or ()
        self._rows = 0
        self._unknown: Counter[int] = Counter()  # by column
        self._gaps: Counter[int] = Counter()

    def watch(self, nodes: Nodes, x: Tensor) -> None:
        self._rows += len(x)
        if not nodes.known_levels:
            return
        columns = x[:, list(nodes.known_levels)].detach().cpu().numpy().T
        filled = (~np.isnan(columns)).sum(axis=1).tolist()
        for number, (column, known) in enumerate(nodes.known_levels.items()):
            known_cells = sum(map(known.__contains__, columns[number].tolist()))
            self._unknown[column] += filled[number] - known_cells

    def watch_gaps(self, nodes: Nodes, x: Tensor) -> None:
        if nodes.unmarked_gaps:
            counts = x[:, nodes.unmarked_gaps].isnan().sum(dim=0).tolist()
            self._gaps.update(dict(zip(nodes.unmarked_gaps, counts, strict=True)))

    def watch_again(self, narrower: Nodes, nodes: Nodes, x: Tensor) -> None:
        """For rows that were counted under `narrower`, and have since been learnt anew."""
        for column in narrower.known_levels:
            was_unknown = has_unknown_level(narrower, x, column)
            self._unknown[column] -= int((was_unknown & ~has_unknown_level(nodes, x, column)).sum())
        for column in set(narrower.unmarked_gaps) - set(nodes.unmarked_gaps):
            self._gaps[column] -= int(x[:, column].isnan().sum())

    def warn_of_unmarked_gaps(self) -> None:
        for column, count in self._gaps.items():
            if count > max(_FEWEST_NOTABLE_GAPS, _NOTABLE_SHARE * self._rows):
                warn(
                    f"The column {self._names[column]!r} has gaps in {count / self._rows:.0%} of "
                    "the rows, which came too late for the model to learn what they mean. Fit "
                    "again on all the rows, shuffled."
                )

    def warn_of_unknown_levels(self, fix: str) -> None:
        for column, count in self._unknown.items():
            if count > _NOTABLE_SHARE * self._rows:
                warn(
                    f"The column {self._names[column]!r} has levels that the model does not know, "
                    f"in {count / self._rows:.0%} of the rows. They count for nothing. {fix}"
                )


def has_unknown_level(nodes: Nodes, x: Tensor, column: int) -> np.ndarray:
    """For each row of a table."""
    codes = x[:, column].detach().cpu().numpy()
    known = list(nodes.known_levels.get(column, ()))
    return ~np.isnan(codes) & ~np.isin(codes, known)
