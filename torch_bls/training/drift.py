"""Noticing later rows that the calibrated layers do not do justice to."""

import torch

from torch_bls.data.rows import Rows
from torch_bls.errors import warn
from torch_bls.nn.nodes import Nodes


class Drift:
    def __init__(self, nodes: Nodes) -> None:
        scaler, self._clip = nodes.normaliser.columns, nodes.normaliser.fence
        self._nodes, self._rows = nodes, 0
        self._constant = self._values = torch.zeros(0, dtype=torch.int64, device="cpu")
        if scaler is not None:
            self._constant = (scaler.gain == 0).nonzero().flatten().cpu()
            self._values = scaler.mean.cpu()[self._constant]
        self._changes = torch.zeros_like(self._constant)
        self._beyond = torch.zeros(1, dtype=torch.int64, device="cpu")

    def watch(self, rows: Rows) -> None:
        self._rows += len(rows)
        if not len(self._constant) and self._clip is None:
            return
        x = self._nodes.encoded(rows.x).flatten(1)
        self._changes += (~torch.isclose(x[:, self._constant].to(self._values), self._values)).sum(
            0
        )
        if self._clip is not None:
            low, high = self._clip.low.cpu(), self._clip.high.cpu()
            self._beyond = self._beyond + (((x < low) | (x > high)) & (low < high)).sum(dim=0)

    def warn_of_any(self) -> None:
        # A pixel that is set once in a while is no loss.
        if varied := self._constant[self._changes > 0.01 * self._rows].tolist():
            warn(
                f"The input columns {varied[:10]} were constant in the rows that calibrated the "
                "model, so it ignores them, but they vary later. Fit on shuffled data."
            )
        if moved := (self._beyond > max(50, 0.2 * self._rows)).nonzero().flatten().tolist():
            warn(
                f"The input columns {moved[:10]} have moved beyond the range that calibrated the "
                "model, where it damps them as outliers. Fit again on all the rows, shuffled, or "
                "with normalise='column'."
            )
