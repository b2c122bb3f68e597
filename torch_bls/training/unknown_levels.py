"""Telling the user of columns and levels that the model has nothing for."""

from collections import Counter

import numpy as np
from torch import Tensor

from torch_bls.data.inputs import InputForm
from torch_bls.data.tables.columns import Column
from torch_bls.errors import listed, warn
from torch_bls.nn.nodes import Nodes

_NOTABLE_SHARE = 0.05  # of the rows
_FEWEST_NOTABLE_GAPS = 20  # fewer may only be waiting for their indicator
_MOST_NAMED_COLUMNS = 12


class UnknownLevels:
    """Counts the rows whose level or gap has no indicator."""

    def __init__(self, form: InputForm) -> None:
        self._names = form.columns or ()
        self._rows = 0
        self._unknown: Counter[int] = Counter()  # by column
        self._gaps: Counter[int] = Counter()

    def watch(self, nodes: Nodes, x: Tensor) -> None:
        self._rows += len(x)
        for column in nodes.known_levels:
            self._unknown[column] += int(has_unknown_level(nodes, x, column).sum())

    def watch_gaps(self, nodes: Nodes, x: Tensor) -> None:
        if nodes.unmarked_gaps:
            counts = x[:, nodes.unmarked_gaps].isnan().sum(dim=0).tolist()
            self._gaps.update(dict(zip(nodes.unmarked_gaps, counts, strict=True)))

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


def warn_of_unused_categories(form: InputForm) -> None:
    """After the pass, since until then any of them can still get a level."""
    if form.schema is None:
        return
    unused = [form.schema.columns[position] for position in sorted(form.schema.unused)]
    warn_of_unused_columns([column for column in unused if column.kind == "category"])


def warn_of_unused_columns(columns: list[Column]) -> None:
    names = [repr(column.name) for column in columns]
    if names:
        warn(
            f"The model leaves out the column(s) {listed(names, _MOST_NAMED_COLUMNS)}: they are "
            "empty, or no value comes often enough to learn from, as in identifiers. "
            "Give their kinds, such as 'text', or 'ignore', in columns= (--columns on the command "
            "line)."
        )
