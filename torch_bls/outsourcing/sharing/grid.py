"""Rounding rows to integers whose Gram matrix cannot wrap."""

import math
import secrets

import numpy as np
import torch
from torch import Tensor

from torch_bls.ridge.gram import spans

LIMIT = 2**30 - 1  # of a column's sum of squares, and so of every entry of qᵀq

_HEADROOM = 1.5  # for the chunks that a grid has not seen
_WHOLE_HEADROOM = 1.02  # for a grid that has seen all its rows
_OUTLYING = 32.0  # times the median row's energy
_STRIP_VALUES = 2**17


class Grid:
    """One step for each column, for a segment of `rows` rows that begins with `chunk`.

    The steps never leave the client, so they may depend on the data.
    """

    def __init__(self, chunk: Tensor, rows: int) -> None:
        self._rows = rows
        self._rows_left = rows
        self._used = torch.zeros(chunk.shape[1], dtype=torch.float64, device="cpu")
        energies = _row_norms(chunk).square()
        median = energies[energies > 0].median().nan_to_num()
        usual = energies <= _OUTLYING * median
        mean_square = _column_energies(chunk, usual) / max(1, int(usual.sum()))
        headroom = _WHOLE_HEADROOM
        if rows > len(chunk):
            # A column that is quiet so far may wake up.
            mean_square = mean_square.clamp(min=mean_square.median() / 2)
            headroom = _HEADROOM
        # Rounding up or down adds at most one to a value's size.
        typical = math.sqrt(LIMIT / (headroom * rows)) - 1
        tiny = torch.finfo(chunk.dtype).tiny
        sizes = mean_square.sqrt().clamp(min=typical * tiny)  # so that the gain stays finite
        self._gain = (typical / sizes).to(chunk.dtype)
        self.steps = 1 / self._gain.double()
        self._first_outliers: Tensor | None = ~usual

    def round(self, chunk: Tensor, out: Tensor) -> Tensor:
        """Write q to the float32 `out`. Returns the rows that do not fit, and are left zero."""
        self._rows_left -= len(chunk)
        # Up or down at random, so that the errors of equal values do not add up.
        rng = np.random.default_rng(secrets.randbits(128))
        height = max(1, _STRIP_VALUES // chunk.shape[1])
        dither = torch.from_numpy(rng.random(2 * height * chunk.shape[1], np.float32))
        for low, high in spans(len(chunk), height):
            strip = out[low:high]
            start = rng.integers(len(dither) // 2)
            noise = dither[start : start + strip.numel()].view_as(strip).to(chunk.dtype)
            dithered = torch.addcmul(noise, chunk[low:high], self._gain)
            torch.floor(dithered.float(), out=strip)
        left_out = self._first_outliers
        self._first_outliers = None
        if left_out is None:
            left_out = torch.zeros(len(chunk), dtype=torch.bool, device="cpu")
        self._leave_out(out, left_out)
        return left_out

    def _leave_out(self, q: Tensor, left_out: Tensor) -> None:
        """Zero those rows, and ever more of the largest, until every column fits its room."""
        # Later chunks are sure of half their even share.
        room = LIMIT * (1 - self._rows_left / self._rows / 2) - self._used
        q[left_out] = 0
        energies = _column_energies(q)
        count = 1
        while (energies > room).any():
            blame = q[:, energies > room].abs().amax(dim=1)
            count = min(count, int((blame > 0).sum()))
            worst = blame.topk(count).indices
            q[worst] = 0
            left_out[worst] = True
            energies = _column_energies(q)
            count *= 4
        self._used += energies


def _row_norms(X: Tensor) -> Tensor:
    return torch.linalg.vector_norm(X, dim=1).double()


def _column_energies(X: Tensor, rows: Tensor | None = None) -> Tensor:
    """Sums of squares in float64, which for integers that fit the grid is exact."""
    total = torch.zeros(X.shape[1], dtype=torch.float64, device="cpu")
    for low, high in spans(len(X), max(1, _STRIP_VALUES // X.shape[1])):
        strip = X[low:high] if rows is None else X[low:high][rows[low:high]]
        total += strip.to(torch.float64, copy=True).square_().sum(dim=0)
    return total
