"""Rounding rows to integers whose Gram matrix cannot wrap."""

import math
import secrets

import numpy as np
import torch
from torch import Tensor

from torch_bls.ridge.gram import spans

LIMIT = 2**30 - 1  # of a column's sum of squares, and so of every entry of qᵀq

_HEADROOM = 1.5  # for the chunks that a grid has not seen
_OUTLYING = 32.0  # times the median row's energy
_STRIP_VALUES = 2**17


class Grid:
    """One step for each column, for a segment of `rows` rows that begins with `chunk`.

    The steps never leave the client, so they may depend on the data.
    """

    def __init__(self, chunk: Tensor, rows: int) -> None:
        self._rows_left, self._rows = rows, rows
        self._used = torch.zeros(chunk.shape[1], dtype=torch.float64, device="cpu")
        energies = _row_norms(chunk).square()
        usual = energies <= _OUTLYING * energies[energies > 0].median().nan_to_num()
        mean_square = _column_energies(chunk, usual) / max(1, int(usual.sum()))
        headroom = 1.02
        if rows > len(chunk):
            # A column that is quiet so far may wake up.
            mean_square, headroom = mean_square.clamp(min=mean_square.median() / 2), _HEADROOM
        # Rounding up or down adds at most one to a value's size.
        typical = math.sqrt(LIMIT / (headroom * rows)) - 1
        tiny = torch.finfo(chunk.dtype).tiny
        self._gain = (typical / mean_square.sqrt().clamp(min=typical * tiny)).to(chunk.dtype)
        self.steps = 1 / self._gain.double()
        self._outlying = ~usual

    def round(self, chunk: Tensor, out: Tensor) -> Tensor:
        """Write q to the float32 `out`. Returns the rows that do not fit, and are left zero."""
        self._rows_left -= len(chunk)
        # Up or down at random, so that the errors of equal values do not add up.
        rng = np.random.default_rng(secrets.randbits(128))
        height = max(1, _STRIP_VALUES // chunk.shape[1])
        dither = torch.from_numpy(rng.random(2 * height * chunk.shape[1], np.float32))
        for low, high in spans(len(chunk), height):
            strip, start = out[low:high], rng.integers(len(dither) // 2)
            noise = dither[start : start + strip.numel()].view_as(strip).to(chunk.dtype)
            torch.floor(torch.addcmul(noise, chunk[low:high], self._gain).float(), out=strip)
        left_out = (
            self._outlying if len(self._outlying) else torch.zeros(len(chunk), dtype=torch.bool)
        )
        self._outlying = left_out[:0]
        self._leave_out(out, left_out)
        return left_out

    def _leave_out(self, q: Tensor, left_out: Tensor) -> None:
        # Later chunks are sure of half their even share.
        room = LIMIT * (1 - self._rows_left / self._rows / 2) - self._used
        q[left_out], count = 0, 1
        while (over := (energies := _column_energies(q)) > room).any():
            blame = q[:, over].abs().amax(dim=1)
            worst = blame.topk(min(count, int((blame > 0).sum()))).indices
            q[worst], left_out[worst], count = 0, True, 4 * count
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
