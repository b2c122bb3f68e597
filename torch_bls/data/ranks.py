"""The processes that share one fit. A fit in a single process has one rank, and exchanges nothing.

Every rank runs the same stages on its own shard, and calls these methods in the same order. What
they exchange has a limit that does not depend on the number of rows.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch.distributed as dist
from torch import Tensor, nn

from torch_bls.data.reservoir import Reservoir
from torch_bls.data.rows import Rows, concatenate
from torch_bls.errors import BLSError

Value = TypeVar("Value")


class Ranks:
    """This process alone."""

    rank = 0
    size = 1

    def gather(self, value: Value) -> list[Value]:
        """Every rank's value, in order."""
        return [value]

    def first(self, value: Value) -> Value:
        """The first rank's value, for what rounding could make differ from rank to rank."""
        return self.gather(value if self.rank == 0 else None)[0]  # type: ignore[return-value]

    def add_up(self, total: Tensor) -> Tensor:
        """The sum over all ranks. It may take the place of `total`."""
        return total

    def copy_from_first(self, module: nn.Module) -> None:
        if self.size > 1:
            state = {name: tensor.cpu() for name, tensor in module.state_dict().items()}
            module.load_state_dict(self.first(state))

    def head(self, own: Rows, size: int) -> Rows:
        """So many first rows of all the data, had it been dealt in turn. No others are sent."""
        if self.size == 1:
            return own[:size]
        lengths = self.gather(len(own))
        owners = np.repeat(range(self.size), lengths)[in_dealt_order(lengths)]
        count = np.count_nonzero(owners[:size] == self.rank)
        shards = [shard for shard in self.gather(own[:count]) if len(shard)]
        return concatenate(shards)[in_dealt_order([len(shard) for shard in shards])]

    def pooled(self, own: Reservoir) -> Reservoir:
        """The sample of all the ranks' rows. Only rows that get into it are sent."""
        if self.size == 1:
            return own
        tickets = np.sort(np.concatenate(self.gather(own.tickets)))
        if len(tickets) > own.size:
            own = own.up_to(tickets[own.size - 1])
        return Reservoir.pooled(self.gather(own))

    def positions(self, first_row: int, rows: int) -> np.ndarray:
        """Where so many of this rank's rows stand in all the data, had it been dealt in turn."""
        return self.rank + self.size * np.arange(first_row, first_row + rows)


ALONE = Ranks()


def in_dealt_order(lengths: list[int]) -> np.ndarray:
    """The order that undoes dealing rows in turn, as a DistributedSampler deals them."""
    turns = np.concatenate([np.arange(length) for length in lengths])
    return turns.argsort(kind="stable")


@contextmanager
def ranks_of(distributed: Any) -> Iterator[Ranks]:
    """For `fit`'s argument. If the work fails on one rank, all raise, and none is left waiting."""
    if distributed in (False, None):
        yield ALONE
        return
    group = _ProcessGroup(None if distributed is True else distributed)
    try:
        yield group
    except Exception as error:
        if not group.has_failed:
            group.exchange(_Failure(f"{type(error).__name__}: {error}"))
        raise
    group.gather(None)  # which hears of a failure in another rank's last step


@dataclass(frozen=True)
class _Failure:
    """What a rank sends in place of its next value."""

    message: str


class _ProcessGroup(Ranks):
    def __init__(self, group: Any) -> None:
        if not dist.is_available() or not dist.is_initialized():
            raise ValueError(
                "distributed= needs a process group. Launch the script with torchrun, and call "
                "torch.distributed.init_process_group() first."
            )
        self._group = group
        self.rank = dist.get_rank(group)
        self.size = dist.get_world_size(group)
        self.has_failed = False  # in a way that every rank knows of

    def gather(self, value: Value) -> list[Value]:
        values = self.exchange(value)
        for rank, other in enumerate(values):
            if isinstance(other, _Failure):
                self.has_failed = True
                raise BLSError(f"The fit failed on rank {rank}. {other.message}")
        return values

    def add_up(self, total: Tensor) -> Tensor:
        total = total.contiguous()
        self.gather(None)  # a rank that has failed would not join the sum
        dist.all_reduce(total, group=self._group)
        return total

    def exchange(self, value: Any) -> list[Any]:
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value, group=self._group)
        return values
