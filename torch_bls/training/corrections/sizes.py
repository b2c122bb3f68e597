"""How many rows are summed, and how many make one correction."""

from dataclasses import dataclass, replace

from torch import Tensor

from torch_bls.auto.settings import GramRows
from torch_bls.memory import available_bytes
from torch_bls.nn.nodes import Nodes
from torch_bls.ridge.solver import RidgeSolver

FEWEST_SUMMED = 2048  # at a time, since each lot costs a factorisation and is a chunk

_SPARE_ROWS = 2048  # that an automatic sample has beyond one for each column
_LEAST_EFFECTIVE_SHARE = 0.9  # of those
# The rows over the sample, from which an automatic one is taken. Locally it saves only time, and
# the fit's other work hides a small saving.
_LEAST_SAVING = 2
_LEAST_LOCAL_SAVING = 4
_FEWEST_ROWS = 512  # of a correction
_MOST_ROWS = 6144  # each correction is a message, and its rows are held in memory
_GROWTH = 1 / 8  # of the rows, by one correction
_MEMORY_SHARE = 1 / 4  # of what is available, that those rows may take
_COLUMNS_PER_OUTPUT = 8  # below which correcting costs about as much as summing


@dataclass(frozen=True, kw_only=True)
class Sizes:
    sample_rows: int
    fewest_rows: int  # of a correction
    most_rows: int
    held_back: int  # rows that wait behind a correction, so that the last one is never short
    is_auto: bool

    @classmethod
    def of(
        cls, gram_rows: GramRows, nodes: Nodes, known_rows: int | None, solver: RidgeSolver
    ) -> "Sizes | None":
        """None if every row is to be summed."""
        if gram_rows is None:
            return None
        fewest_rows = max(_FEWEST_ROWS, solver.min_increment_rows)
        if isinstance(gram_rows, int):
            sample_rows = gram_rows
            worthwhile_rows = sample_rows + fewest_rows
        else:
            sample_rows = nodes.columns + _SPARE_ROWS
            saving = _LEAST_SAVING if solver.is_outsourced else _LEAST_LOCAL_SAVING
            worthwhile_rows = saving * sample_rows
        if known_rows is not None and known_rows < worthwhile_rows:
            return None
        # Any block may have to be summed, and is then an increment to a worker.
        needs_company = nodes.has_rare_nodes and solver.min_increment_rows > 1
        return cls(
            sample_rows=sample_rows,
            fewest_rows=fewest_rows,
            most_rows=max(_MOST_ROWS, fewest_rows),
            held_back=max(fewest_rows, FEWEST_SUMMED if needs_company else 0),
            is_auto=gram_rows == "auto",
        )

    def within_memory(self, A: Tensor) -> "Sizes":
        """For rows like these."""
        row_bytes = A.shape[1] * A.itemsize
        spare_rows = int(_MEMORY_SHARE * available_bytes(A.device)) // row_bytes
        return replace(self, most_rows=max(self.fewest_rows, min(self.most_rows, spare_rows)))

    def correction_rows(self, rows_so_far: int) -> int:
        """One step does justice only to rows that are few beside those before them."""
        rows = int(_GROWTH * rows_so_far)
        return min(self.most_rows, max(self.fewest_rows, rows))

    def is_sample(self, effective_rows: float) -> bool:
        """Uneven weights make rows count for fewer."""
        return not self.is_auto or effective_rows >= _LEAST_EFFECTIVE_SHARE * self.sample_rows

    def suit(self, columns: int, outputs: int) -> bool:
        return not self.is_auto or columns >= _COLUMNS_PER_OUTPUT * outputs


def require_corrections(gram_rows: GramRows, solver: RidgeSolver | None) -> None:
    if gram_rows is not None and solver is not None and not solver.takes_corrections:
        raise ValueError(
            f"{solver!r} needs every row, so it cannot take gram_rows={gram_rows!r}. Leave "
            "gram_rows out, or use protocol='rotation' or 'sharing'."
        )
