"""Telling the user of columns and levels that the model has nothing for."""

from collections import Counter

import numpy as np
from torch import Tensor

from torch_bls.data.inputs import InputForm
from torch_bls.errors import listed, warn
from torch_bls.nn.nodes import Nodes

_NOTABLE = 0.05  # of the rows


class Coverage:
    def __init__(self, form: InputForm) -> None:
        self._form, self._rows = form, 0
        self._unknown: Counter[int] = Counter()  # rows, by column

    def watch(self, nodes: Nodes, x: Tensor) -> None:
        self._rows += len(x)
        for column, known in nodes.known_levels.items():
            codes = x[:, column].detach().cpu().numpy()
            self._unknown[column] += int((~np.isnan(codes) & ~np.isin(codes, list(known))).sum())

    def warn_of_unknown_levels(self, fix: str) -> None:
        for column, count in self._unknown.items():
            if count > _NOTABLE * self._rows:
                warn(
                    f"The column {(self._form.columns or ())[column]!r} has levels that the model "
                    f"does not know, in {count / self._rows:.0%} of the rows. They count for "
                    f"nothing. {fix}"
                )


def warn_of_unused_columns(form: InputForm) -> None:
    columns, unused = (form.schema.columns, form.schema.unused) if form.schema else ((), ())
    if names := [repr(columns[i].name) for i in sorted(unused) if columns[i].kind != "ignored"]:
        warn(
            f"The model leaves out the column(s) {listed(names, 12)}: they are empty, or no value "
            "comes often enough to learn from, as in identifiers and free text. Give their kinds, "
            "or 'ignore', in columns= (--columns on the command line)."
        )
