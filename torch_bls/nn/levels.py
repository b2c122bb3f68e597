"""Indicators for the levels and gaps that a table's encoder lacks: they came late, or were rare."""

from collections.abc import Sequence
from typing import Any, Self

from torch import Tensor

from torch_bls import checks
from torch_bls.nn.blocks import Reading, SavedBlock, SizedBlock
from torch_bls.nn.saved import require
from torch_bls.nn.table import CODE_LIMIT, GAP

NUMBER_GAP = -2  # in place of a level, for a missing number or date


class LevelBlock(SizedBlock):
    """Each indicator has a size of its own. No other node reads them."""

    kind = "levels"

    def __init__(self, columns: Sequence[int], levels: Sequence[int], size: Tensor) -> None:
        super().__init__(len(levels), size)
        self.columns = list(columns)
        self.levels = list(levels)

    def forward(self, reading: Reading) -> Tensor:
        return self.marks(reading.coded).to(self.size) * self.size

    def marks(self, x: Tensor) -> Tensor:
        """Whether each coded row has each of the levels."""
        values = x[:, self.columns]
        levels = x.new_tensor(self.levels)
        # A number may equal any code, so only NaN shows its gap.
        is_of_number = levels == NUMBER_GAP
        has_level = (values.nan_to_num(GAP) == levels) & ~is_of_number
        lacks_number = values.isnan() & is_of_number
        return has_level | lacks_number

    @property
    def marked_levels(self) -> list[tuple[int, int]]:
        return list(zip(self.columns, self.levels, strict=True))

    def entry(self) -> dict[str, Any]:
        return {"columns": self.columns, "codes": self.levels}

    @classmethod
    def from_saved(cls, saved: SavedBlock) -> Self:
        entry = saved.entry
        columns = [checks.whole_number("columns", column) for column in entry["columns"]]
        levels = [checks.whole_number("codes", code, minimum=NUMBER_GAP) for code in entry["codes"]]
        fault = "the levels do not fit"
        require(len(columns) == len(levels), fault)
        for column, level in zip(columns, levels, strict=True):
            allowed = ("number", "date") if level == NUMBER_GAP else ("category",)
            require(saved.column_kinds[column] in allowed, fault)
        require(max(levels) < CODE_LIMIT, fault)
        return cls(columns, levels, saved.tensors.take("size", len(levels)))
