"""The numbers in which the rotation's chunks travel, and rounding to them.

A few directions hold most of a mixed chunk. They travel as floats, so that the integers spend all
their bits on the rest. The worker could find those directions in the chunk itself.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torch_bls.arrays import norm
from torch_bls.cloud.messages import Executor
from torch_bls.errors import CloudError
from torch_bls.kernels import calls
from torch_bls.memory import Recycler
from torch_bls.outsourcing.job_handle import greet
from torch_bls.ridge.gram import STRIP_VALUES, spans
from torch_bls.ridge.system import Problem

_DTYPES = {4: torch.int8, 8: torch.int8, 16: torch.int16, 32: torch.float32, 64: torch.float64}
_MOST_DIRECTIONS = 32
_VALUES_PER_DIRECTION = 128  # of a chunk's shorter side, so that the floats stay a small part
_SAMPLE_ROWS = 128  # mixed rows are a sketch of their chunk already
_FOUR_BIT_STEP = 0.35  # in standard deviations: the least error for Gaussian values


@dataclass(frozen=True)
class Wire:
    """What the client and all its workers can use."""

    widths: tuple[int, ...]  # in bits, narrowest first
    splits: bool

    @classmethod
    def agreed(cls, cloud: Executor, wire_bits: int | None, problem: Problem) -> "Wire":
        may_choose = problem.is_fit and problem.dtype != torch.float64
        if wire_bits is None and not may_choose:
            wire_bits = 8 * problem.dtype.itemsize
        if wire_bits is not None and wire_bits >= 32:  # every worker takes floats
            return cls((wire_bits,), splits=False)

        first = greet(cloud, 0)
        greetings = [first, *(greet(cloud, worker) for worker in range(1, first.workers))]
        abilities = frozenset.intersection(*(greeting.abilities for greeting in greetings))
        splits = "split" in abilities
        if wire_bits is None:
            widths = (8, 16, 32) if "integers" in abilities else (32,)
            return cls(widths, splits)
        needed = "split" if wire_bits == 4 else "integers"  # four bits came with the split
        if needed not in abilities:
            raise CloudError(
                f"wire_bits={wire_bits} needs workers that take such integers, and one does not. "
                "Upgrade torch_bls on the worker, or leave wire_bits out."
            )
        return cls((wire_bits,), splits)

    @property
    def usual_bits(self) -> int:
        """The widest but for a rare chunk, for which the worker is to keep room."""
        return self.widths[:2][-1]


class SplitChunk:
    """A mixed chunk as rest + amounts @ directions. The rest takes the chunk's place."""

    def __init__(self, chunk: Tensor, splits: bool) -> None:
        rank = 0
        if splits and min(chunk.shape) >= _VALUES_PER_DIRECTION // 2:
            rank = min(_MOST_DIRECTIONS, round(min(chunk.shape) / _VALUES_PER_DIRECTION + 0.5))
        self.rest = chunk
        self.directions = _strong_directions(chunk[:_SAMPLE_ROWS], rank)
        self.amounts = chunk.new_empty(len(chunk), len(self.directions))
        is_compiled = calls.can_take(chunk) and calls.has_plain_rows(chunk)
        split = _split_compiled if is_compiled else _split
        self._largest, size = split(chunk, self.directions, self.amounts)
        self._spread = size / math.sqrt(chunk.numel())

    def step(self, bits: int) -> float:
        """What one unit on the wire stands for. Nothing wraps, and only four bits clip."""
        if bits >= 32:
            if not self._largest <= torch.finfo(_DTYPES[bits]).max:
                raise ValueError("The values are too large for float32. Use wire_bits=64.")
            return 1.0
        step = self._largest / (2 ** (bits - 1) - 1)
        if bits == 4:
            step = min(step, _FOUR_BIT_STEP * self._spread)
        # Six bits, so that each integer times the step is exact in float32, and little is shown.
        fraction, exponent = math.frexp(max(step, 2.0**-120))
        return math.ldexp(math.ceil(fraction * 64) / 64, exponent)

    def noise(self, bits: int) -> float:
        """The standard deviation of an entry's rounding."""
        if bits >= 32:
            about = torch.finfo(_DTYPES[bits])
            return about.eps * max(self._spread, about.tiny)
        step = self.step(bits)
        clipped = 0.0
        if bits == 4:
            beyond = (self.rest[:_SAMPLE_ROWS].abs() / step - 7.5).relu()
            clipped = float((beyond * (beyond + 1)).mean())
        return step * math.sqrt(1 / 12 + clipped)


class RoundedChunk:
    """What is sent of a split chunk. `values` are the very numbers that the worker will read."""

    def __init__(self, split: SplitChunk, bits: int, buffers: Recycler) -> None:
        rest = split.rest
        self.step = split.step(bits)
        self.values = buffers.take(len(rest), rest.shape[1], _DTYPES[bits])
        self.tensors = {"chunk": self.values}
        self.params: dict[str, Any] = {}
        if bits >= 32:
            self.values.copy_(rest)
        else:
            _round(rest, 1 / self.step, 2 ** (bits - 1) - 1, self.values)
            self.params["scale"] = self.step
        if bits == 4 and rest.shape[1] > 1:
            self.tensors["chunk"] = _in_pairs(self.values)
            self.params["bits"] = 4
        if len(split.directions):
            self.tensors |= {"amounts": split.amounts, "directions": split.directions}


def _split(chunk: Tensor, directions: Tensor, amounts: Tensor) -> tuple[float, float]:
    """Fills `amounts`, and leaves the rest in the chunk. Returns its largest size, and its norm."""
    extremes = []
    norms = []
    for low, high in _strips(chunk):
        strip = chunk[low:high]
        if len(directions):
            torch.mm(strip, directions.T, out=amounts[low:high])
            strip.addmm_(amounts[low:high], directions, alpha=-1)
        extremes += [strip.amax(), -strip.amin()]
        norms.append(torch.linalg.vector_norm(strip))
    return float(torch.stack(extremes).max()), float(torch.stack(norms).double().norm())


def _split_compiled(chunk: Tensor, directions: Tensor, amounts: Tensor) -> tuple[float, float]:
    figures = chunk.new_empty(len(chunk), 2, dtype=torch.float64)

    def split(rows: slice) -> None:
        calls.run("split", [chunk[rows], directions.contiguous(), amounts[rows], figures[rows]])

    calls.in_parts(split, len(chunk), chunk.numel())
    largest, squares = figures.T
    return float(largest.max()), float(squares.sum().sqrt())


def _round(values: Tensor, factor: float, limit: int, out: Tensor) -> None:
    def round_compiled(rows: slice) -> None:
        calls.run("round", [values[rows], out[rows]], [factor, limit])

    if calls.can_take(values) and calls.has_plain_rows(values):
        calls.in_parts(round_compiled, len(values), values.numel())
        return
    for low, high in _strips(values):
        out[low:high] = (values[low:high] * factor).round_().clamp_(-limit, limit)


def _in_pairs(values: Tensor) -> Tensor:
    """Two values to a byte: the left half of a row in the high bits, the right half in the low."""
    half = math.ceil(values.shape[1] / 2)
    pairs = values[:, :half] * 16
    pairs += 8
    pairs[:, : values.shape[1] - half] += values[:, half:]
    return pairs


def _strips(chunk: Tensor) -> Iterator[tuple[int, int]]:
    return spans(len(chunk), min(512, max(32, STRIP_VALUES // chunk.shape[1])))


def _strong_directions(sample: Tensor, rank: int) -> Tensor:
    """At most `rank` orthonormal rows."""
    if not rank:
        return sample[:0].clone()
    X = sample.to(torch.float64, copy=True)
    X /= norm(X) or 1.0
    values, vectors = torch.linalg.eigh(X @ X.T)
    values = values[-rank:]
    vectors = vectors[:, -rank:]
    is_real = values > 1e-13 * values[-1].clamp(min=1 / len(X))
    mixtures = vectors[:, is_real] * values[is_real].rsqrt()  # of the rows, with a length of one
    return (mixtures.T @ X).to(sample.dtype)
