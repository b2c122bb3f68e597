"""Rows that wait, as nodes, until there are enough for a correction."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torch_bls.memory import zeros
from torch_bls.ridge.gram import pad_columns, spans


@dataclass(frozen=True)
class Block:
    """Rows as a system takes them: each of A and of Y is multiplied by the root of its weight."""

    A: Tensor
    Y: Tensor  # with its columns of signs
    weight: np.ndarray
    judging_weight: np.ndarray  # zero for a row whose score says nothing of new rows
    input_digests: np.ndarray

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: slice | np.ndarray) -> "Block":
        return Block(
            self.A[rows],
            self.Y[rows],
            self.weight[rows],
            self.judging_weight[rows],
            self.input_digests[rows],
        )


class HeldRows:
    """One buffer, whose pages are taken only as they are filled."""

    def __init__(self, capacity: int, like: Tensor) -> None:
        self._A = zeros(capacity, like.shape[1], like.dtype, like.device)
        self._parts: list[Block] = []  # whose A are views of the buffer
        self._count = 0
        self._taken = 0

    def __len__(self) -> int:
        return self._count

    def add(self, block: Block) -> None:
        A = self._A[self._count : self._count + len(block)].copy_(block.A)
        self._parts.append(
            Block(A, block.Y, block.weight, block.judging_weight, block.input_digests)
        )
        self._count += len(block)

    def keep(self, block: Block) -> None:
        """After `take_all`: its last rows, which may overlap their new place."""
        for low, high in spans(len(block), self._taken - len(block)):
            self.add(block[low:high])

    def take_all(self) -> Block:
        """Its A is a view, which the next `add` overwrites from the top."""
        parts = self._parts
        outputs = max(part.Y.shape[1] for part in parts)
        block = Block(
            self._A[: self._count],
            torch.cat([pad_columns(part.Y, outputs) for part in parts]),
            np.concatenate([part.weight for part in parts]),
            np.concatenate([part.judging_weight for part in parts]),
            np.concatenate([part.input_digests for part in parts]),
        )
        self._parts = []
        self._taken = self._count
        self._count = 0
        return block
