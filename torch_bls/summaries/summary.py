"""The summary that users hold."""

import numbers
import os
from pathlib import Path

from torch_bls import checks
from torch_bls.summaries import file
from torch_bls.summaries.contents import Contents
from torch_bls.threads import one_core


class Summary:
    """The sums of some rows under one model's layers, from `BLS.summarise`.

    Summaries add (`a + b`, `sum`), subtract (`a - b`) and scale (`0.9 * a`), and `BLS.fit_summary`
    learns from one. Subtracting gives the model as if refitted on these layers without those rows.
    The layers themselves remember the rows that set them.

    A summary holds no row, but is as sensitive as its rows: they can be recovered from it.

    >>> x, y = torch.randn(300, 4), torch.randn(300)
    >>> model = torch_bls.fit((x[:100], y[:100]), enhancement_nodes=20)
    >>> first, second = (model.summarise((x[i::2], y[i::2])) for i in range(2))
    >>> model.fit_summary(first + second).report.rows
    300
    """

    __array_ufunc__ = None  # so that NumPy leaves `np.float64(0.9) * a` to this class

    def __init__(self, contents: Contents) -> None:
        self._contents = contents

    @property
    def rows(self) -> int:
        """How many there are, whatever their weights."""
        return self._contents.rows

    @one_core()
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file of about 4 bytes x nodes², atomically."""
        file.write(Path(path).expanduser(), self._contents)

    @classmethod
    @one_core()
    def load(cls, path: str | os.PathLike[str]) -> "Summary":
        """Open a file written by `save`. No code in it is run."""
        return cls(file.read(Path(path).expanduser()))

    @one_core()
    def __add__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        return Summary(self._contents.plus(other._contents))

    def __radd__(self, other: int) -> "Summary":
        """`sum` begins with zero."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    @one_core()
    def __sub__(self, other: "Summary") -> "Summary":
        if not isinstance(other, Summary):
            return NotImplemented
        return Summary(self._contents.minus(other._contents))

    @one_core()
    def __mul__(self, factor: float) -> "Summary":
        if not isinstance(factor, numbers.Real):
            return NotImplemented
        return Summary(self._contents.times(checks.real_number("A summary's factor", factor)))

    __rmul__ = __mul__

    def __repr__(self) -> str:
        return f"Summary(rows={self.rows}, columns={len(self._contents.gram)})"
