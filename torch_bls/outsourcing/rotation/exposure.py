"""Noticing rows that the rotation would protect poorly, before they are sent.

`benchmarks.privacy` attacks tables on both sides of each limit.
"""

import numpy as np

from torch_bls.errors import PrivacyWarning, warn
from torch_bls.outsourcing.options import ProtocolOptions
from torch_bls.ridge.report import Meter

# These limits are shares of min_increment_rows, so that a user who lowers that lowers them too.
_FEWEST_DISTINCT = 1 / 2
_FEWEST_IN_EFFECT = 1 / 8
_FEWEST_WITH_RARE_COLUMNS = 8

# Any 256 successive rows of the tables that we tried have over ten times this.
_LEAST_VARIETY = 1e-3


class Exposure:
    """It warns at most once in a call, however many systems that opens."""

    def __init__(self, options: ProtocolOptions, columns: int, meter: Meter) -> None:
        self._least = min(options.min_increment_rows, options.chunk_rows)
        self._chunk_rows = options.chunk_rows
        self._columns = columns
        self._meter = meter

    def check_weights(self, weights: np.ndarray) -> None:
        """Of rows that are still to come. The heaviest will travel together."""
        if len(weights) > self._chunk_rows:  # any fewer are all seen before the first is sent
            self._check_sizes(np.sort(weights)[-self._chunk_rows :])

    def check_rows(self, energies: np.ndarray, copies: np.ndarray, is_only_batch: bool) -> None:
        """Of merged rows. They are the only batch if no others are summed before or after them."""
        if len(copies) < _FEWEST_DISTINCT * self._least:
            cause = f"they are only {len(copies):,} distinct row(s), too few to hide each other"
            self._warn(cause, is_small=True)
        self._check_sizes(energies)
        distinct = _distinct_rows(copies)
        if not is_only_batch and distinct <= self._columns and self._least > 1:
            self._warn(
                f"they repeat about {distinct:,.0f} distinct rows, and a worker that gets the same "
                "rows in two chunks or increments can separate them, with their targets",
                is_small=True,
            )

    def check_variety(self, variety: float) -> None:
        """Rows that differ only in a last digit are not merged, but hide each other no better."""
        if variety < _LEAST_VARIETY and self._least > 1:
            self._warn("they are all nearly one row, which mixing does not hide", is_small=False)

    def check_company(self, rows: int) -> None:
        """Of an increment's rows, any of which may be alone in a direction of the rare columns."""
        fewest = _FEWEST_WITH_RARE_COLUMNS * self._least
        if rows < fewest and self._least > 1:
            self._warn(
                f"they are only {rows:,}, and in an increment of fewer than {fewest:,} a worker "
                "can separate a row that has a rare word or meets a rare rule",
                is_small=True,
            )

    def _check_sizes(self, sizes: np.ndarray) -> None:
        if not sizes.any():
            return
        shares = sizes / sizes.sum()
        in_effect = 1 / np.square(shares).sum()
        if in_effect < _FEWEST_IN_EFFECT * self._least:
            self._warn(
                "a few outweigh the rest, by their weights, their copies or wild values, and a "
                f"worker can separate those. In effect they are only {in_effect:,.0f} row(s)",
                is_small=False,
            )

    def _warn(self, cause: str, is_small: bool) -> None:
        if self._meter.has_warned_of_exposure:
            return
        self._meter.has_warned_of_exposure = True
        local = ", which is cheaper anyway on so few rows" if is_small else ""
        warn(
            f"The rotation protects these rows poorly: {cause}. Fit locally, without solver="
            f"{local}; or use protocol='sharing'. To accept the risk, set min_increment_rows=1.",
            PrivacyWarning,
        )


def _distinct_rows(copies: np.ndarray) -> float:
    """Chao's estimate of how many there are to draw from, by those that came once and twice."""
    once = int((copies == 1).sum())
    twice = int((copies == 2).sum())
    return len(copies) + once * (once - 1) / (2 * (twice + 1))
