"""The processes that share one fit: one alone, or the ranks of a torch.distributed group."""

from collections.abc import Callable
from typing import Any, TypeVar

import torch.distributed as dist
from torch import Tensor

from torch_bls.errors import BLSError

T = TypeVar("T")


class Team:
    """A team of one."""

    rank = 0
    size = 1

    def together(self, work: Callable[[], T]) -> T:
        """This member's own result. If one member fails, all raise."""
        own: list[T] = []
        self.gather(lambda: own.append(work()))
        return own[0]

    def gather(self, work: Callable[[], T]) -> list[T]:
        """Every member's result, in order of rank. If one member fails, all raise."""
        return [work()]

    def add_up(self, tensor: Tensor) -> None:
        """Replace each member's tensor by the sum of all."""


class Ranks(Team):
    def __init__(self, group: Any) -> None:
        self._group = group
        self.rank, self.size = dist.get_rank(group), dist.get_world_size(group)

    def gather(self, work: Callable[[], T]) -> list[T]:
        # A rank that simply raised would leave the others waiting in the next collective.
        try:
            result = work()
        except Exception as error:
            self._exchange(None, f"{type(error).__name__}: {error}")
            raise
        outcomes = self._exchange(result, None)
        for rank, (_, failure) in enumerate(outcomes):
            if failure is not None:
                raise BLSError(f"The fit failed on rank {rank}. {failure}")
        return [result for result, _ in outcomes]

    def add_up(self, tensor: Tensor) -> None:
        dist.all_reduce(tensor, group=self._group)

    def _exchange(self, result: Any, failure: str | None) -> list[Any]:
        outcomes: list[Any] = [None] * self.size
        dist.all_gather_object(outcomes, (result, failure), group=self._group)
        return outcomes


def team_for(distributed: Any) -> Team:
    """`distributed` is False, True for the default process group, or a group."""
    if distributed is False or distributed is None:
        return Team()
    if not dist.is_available() or not dist.is_initialized():
        raise ValueError(
            "distributed= needs a process group. Launch the script with torchrun, and call "
            "torch.distributed.init_process_group() first."
        )
    return Ranks(None if distributed is True else distributed)
