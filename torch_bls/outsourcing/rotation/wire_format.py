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
from torch_bls.memory import Recycler
from torch_bls.outsourcing.job_handle import greet
from torch_bls.ridge.gram import spans
from torch_bls.ridge.system import Problem

_DTYPES = {4: torch.int8, 8: torch.int8, 16: torch.int16, 32: torch.float32, 64: torch.float64}
_MOST_DIRECTIONS = 32
_VALUES_PER_DIRECTION = 128  # of a chunk's shorter side, so that the floats stay a small part
_SAMPLE_ROWS = 128  # mixed rows are a sketch of their chunk already
_FOUR_BIT_STEP = 0.35  # in standard deviations: the least error for Gaussian values
_STRIP_VALUES = 2**18


@dataclass(frozen=True)
class Wire:
    """What the client and all its workers can use."""

    widths: tuple[int, ...]  # in bits, narrowest first
    splits: bool

    @classmethod
    def agreed(cls, cloud: Executor, wire_bits: int | None, problem: Problem) -> "Wire":
        own = 8 * problem.dtype.itemsize
        if (wire_bits or own) >= 32 and (wire_bits or own == 64 or not problem.is_fit):
            return cls((wire_bits or own,), False)
        first = greet(cloud, 0)
        greetings = [first, *(greet(cloud, worker) for worker in range(1, first.workers))]
        abilities = frozenset.intersection(*(greeting.abilities for greeting in greetings))
        if wire_bits is None:
            return cls((8, 16, 32) if "integers" in abilities else (32,), "split" in abilities)
        if ("split" if wire_bits == 4 else "integers") not in abilities:
            raise CloudError(
                f"wire_bits={wire_bits} needs workers that take such integers, and one does not. "
                "Upgrade torch_bls on the worker, or leave wire_bits out."
            )
        return cls((wire_bits,), "split" in abilities)

    @property
    def usual_bits(self) -> int:
        """The widest but for a rare chunk, for which the worker is to keep room."""
        return self.widths[:2][-1]


class SplitChunk:
    """A mixed chunk as rest + amounts @ directions. The rest takes the chunk's place."""

    def __init__(self, chunk: Tensor, splits: bool) -> None:
        self.rest, rank = chunk, 0
        if splits and min(chunk.shape) >= _VALUES_PER_DIRECTION // 2:
            rank = min(_MOST_DIRECTIONS, round(min(chunk.shape) / _VALUES_PER_DIRECTION + 0.5))
        self.directions = _strong_directions(chunk[:_SAMPLE_ROWS], rank)
        self.amounts = chunk.new_empty(len(chunk), len(self.directions))
        extremes, norms = [], []
        for low, high in _strips(chunk):
            strip = chunk[low:high]
            if len(self.directions):
                amounts = torch.mm(strip, self.directions.T, out=self.amounts[low:high])
                strip.addmm_(amounts, self.directions, alpha=-1)
            extremes += [strip.amax(), -strip.amin()]
            norms.append(torch.linalg.vector_norm(strip))
        self._largest = float(torch.stack(extremes).max())
        self._spread = float(torch.stack(norms).double().norm()) / math.sqrt(chunk.numel())

    def step(self, bits: int) -> float:
        """What one unit on the wire stands for. Nothing wraps, and only four bits clip."""
        if bits >= 32:
            if not self._largest <= torch.finfo(_DTYPES[bits]).max:
                raise ValueError("The values are too large for float32. Use wire_bits=64.")
            return 1.0
        step = self._largest / (2 ** (bits - 1) - 1)
        step = min(step, _FOUR_BIT_STEP * self._spread) if bits == 4 else step
        # Six bits, so that each integer times the step is exact in float32, and little is shown.
        fraction, exponent = math.frexp(max(step, 2.0**-120))
        return math.ldexp(math.ceil(fraction * 64) / 64, exponent)

    def noise(self, bits: int) -> float:
        """The standard deviation of an entry's rounding."""
        if bits >= 32:
            about = torch.finfo(_DTYPES[bits])
            return about.eps * max(self._spread, about.tiny)
        step, clipped = self.step(bits), 0.0
        if bits == 4:
            beyond = (self.rest[:_SAMPLE_ROWS].abs() / step - 7.5).relu()
            clipped = float((beyond * (beyond + 1)).mean())
        return step * math.sqrt(1 / 12 + clipped)


class RoundedChunk:
    """What is sent of a split chunk. It is complete once `strips` has been read."""

    def __init__(self, split: SplitChunk, bits: int, buffers: Recycler) -> None:
        rows, columns = split.rest.shape
        self._split, self._bits, self.step = (
            split,
            bits if columns > 1 else max(8, bits),
            split.step(bits),
        )
        width = -(-columns // 2) if self._bits == 4 else columns
        self.tensors = {"chunk": buffers.take(rows, width, _DTYPES[bits])}
        self.params: dict[str, Any] = {} if bits >= 32 else {"scale": self.step}
        if self._bits == 4:
            self.params["bits"] = 4
        if len(split.directions):
            self.tensors |= {"amounts": split.amounts, "directions": split.directions}

    def strips(self) -> Iterator[Tensor]:
        """The very values that are sent, as floats: the integers, and beside them the amounts."""
        rest, amounts, sent = self._split.rest, self._split.amounts, self.tensors["chunk"]
        columns, half = rest.shape[1], sent.shape[1]
        buffer = rest.new_empty(next(_strips(rest))[1], columns + amounts.shape[1])
        for low, high in _strips(rest):
            strip = buffer[: high - low]
            values, strip[:, columns:] = strip[:, :columns], amounts[low:high]
            if self._bits >= 32:
                values.copy_(sent[low:high].copy_(rest[low:high]))
            elif self._bits > 4:
                sent[low:high] = torch.mul(rest[low:high], 1 / self.step, out=values).round_()
            else:
                torch.mul(rest[low:high], 1 / self.step, out=values).round_().clamp_(-7, 7)
                pairs = torch.mul(values[:, :half], 16).add_(8)
                pairs[:, : columns - half] += values[:, half:]
                sent[low:high] = pairs
            yield strip


def _strips(chunk: Tensor) -> Iterator[tuple[int, int]]:
    return spans(len(chunk), min(512, max(32, _STRIP_VALUES // chunk.shape[1])))


def _strong_directions(sample: Tensor, rank: int) -> Tensor:
    """At most `rank` orthonormal rows."""
    if not rank:
        return sample[:0].clone()
    X = sample.to(torch.float64, copy=True)
    X /= norm(X) or 1.0
    values, vectors = (part[..., -rank:] for part in torch.linalg.eigh(X @ X.T))
    is_real = values > 1e-13 * values[-1].clamp(min=1 / len(X))
    return ((vectors[:, is_real] * values[is_real].rsqrt()).T @ X).to(sample.dtype)
