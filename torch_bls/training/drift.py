"""Noticing later rows that the calibrated layers do not do justice to."""

import torch

from torch_bls.data.rows import Rows
from torch_bls.errors import listed, warn
from torch_bls.nn.nodes import Nodes

_NOTABLE_CHANGE = 0.01  # as a share of the rows: a pixel that is set once in a while is no loss
# A fence leaves 1% of the calibration rows outside. This many more are no outliers.
_NOTABLE_SHARE_BEYOND = 0.2
_FEWEST_ROWS_BEYOND = 50


class Drift:
    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._fence = nodes.normaliser.fence
        self._rows = 0
        self._constant_columns = torch.zeros(0, dtype=torch.int64, device="cpu")
        self._constants = torch.zeros(0, device="cpu")
        scaler = nodes.normaliser.columns
        if scaler is not None:
            self._constant_columns = (scaler.gain == 0).nonzero().flatten().cpu()
            self._constants = scaler.mean.cpu()[self._constant_columns]
        self._changes = torch.zeros_like(self._constant_columns)
        self._beyond_fence = torch.zeros(1, dtype=torch.int64, device="cpu")

    def watch(self, rows: Rows) -> None:
        self._rows += len(rows)
        if not len(self._constant_columns) and self._fence is None:
            return
        x = self._nodes.encoded(rows.x).flatten(1)
        values = x[:, self._constant_columns].to(self._constants)
        self._changes += (~torch.isclose(values, self._constants)).sum(dim=0)
        if self._fence is not None:
            low = self._fence.low.cpu()
            high = self._fence.high.cpu()
            is_beyond = ((x < low) | (x > high)) & (low < high)
            self._beyond_fence = self._beyond_fence + is_beyond.sum(dim=0)

    def warn_of_any(self) -> None:
        varied = self._constant_columns[self._changes > _NOTABLE_CHANGE * self._rows].tolist()
        if varied:
            warn(
                f"The input columns [{listed(varied)}] were constant in the rows that "
                "calibrated the model, so it ignores them, but they vary later. Fit on shuffled "
                "data."
            )
        notable = max(_FEWEST_ROWS_BEYOND, _NOTABLE_SHARE_BEYOND * self._rows)
        moved = (self._beyond_fence > notable).nonzero().flatten().tolist()
        if moved:
            warn(
                f"The input columns [{listed(moved)}] have moved beyond the range that "
                "calibrated the model, where it damps them as outliers. Fit again on all the rows, "
                "shuffled, or with normalise='column'."
            )
