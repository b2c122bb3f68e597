"""An even sample of a stream of rows, in bounded memory."""

import numpy as np

from torch_bls.data.rows import Rows, concatenate, scrambled, unscrambled

# Rows are held until they are so many times the sample, or in so many parts, and then sorted out.
_MOST_SURPLUS = 1.25
_MOST_PARTS = 64


class Reservoir:
    """Each row's position in the data gives it a ticket, and the lowest tickets are kept.

    So batches and ranks change nothing. A shallow copy can go on by itself.
    """

    def __init__(self, size: int) -> None:
        self.size = size
        self.seen = 0  # rows, whether kept or not
        self._parts: tuple[tuple[Rows, np.ndarray], ...] = ()  # rows, and their positions
        self._worst_ticket = np.uint64(2**64 - 1)

    def add(
        self,
        rows: Rows,
        positions: np.ndarray,
        among: np.ndarray | None = None,
        may_keep: np.ndarray | None = None,
    ) -> None:
        """Offer the rows, or only those at the places `among`. Any but `may_keep` only count."""
        if among is None:
            among = np.arange(len(rows))
        self.seen += len(among)
        if may_keep is not None:
            among = among[may_keep[among]]
        positions = positions.astype(np.uint64)
        entering = among[scrambled(positions[among]) <= self._worst_ticket]
        held = sum(len(own) for _, own in self._parts)
        if held + len(entering) > _MOST_SURPLUS * self.size:
            self._drop_surplus(positions[entering])  # first, so that no row is copied in vain
            entering = entering[scrambled(positions[entering]) <= self._worst_ticket]
        if len(entering):
            self._parts += ((rows[entering], positions[entering]),)
        if len(self._parts) > _MOST_PARTS:
            self._sort_out()

    def _drop_surplus(self, offered: np.ndarray) -> None:
        """Drop the rows whose places the offered positions will take, one part at a time."""
        tickets = scrambled(np.concatenate([offered, *(own for _, own in self._parts)]))
        self._worst_ticket = np.partition(tickets, self.size - 1)[self.size - 1]
        for number in reversed(range(len(self._parts))):
            rows, positions = self._parts[number]
            kept = np.flatnonzero(scrambled(positions) <= self._worst_ticket)
            if len(kept) < len(positions):
                rest = ((rows[kept], positions[kept]),) if len(kept) else ()
                self._parts = self._parts[:number] + rest + self._parts[number + 1 :]

    @classmethod
    def pooled(cls, reservoirs: list["Reservoir"]) -> "Reservoir":
        """As if one had been offered all their rows."""
        if len(reservoirs) == 1:
            return reservoirs[0]
        pool = cls(reservoirs[0].size)
        for reservoir in reservoirs:
            if not reservoir.is_empty:
                pool.add(*reservoir.contents())
        pool.seen = sum(reservoir.seen for reservoir in reservoirs)
        return pool

    @property
    def tickets(self) -> np.ndarray:
        """Of the rows that it holds, in their order."""
        return np.zeros(0, np.uint64) if self.is_empty else scrambled(self.contents()[1])

    def up_to(self, ticket: np.uint64) -> "Reservoir":
        """Without the rows that have a higher one."""
        fewer = Reservoir(self.size)
        if not self.is_empty:
            fewer.add(*self.contents(), may_keep=self.tickets <= ticket)
        fewer.seen = self.seen
        return fewer

    def faded(self, decay: float) -> "Reservoir":
        """With larger tickets, so that each row is `decay` times as likely to stay as a new one."""
        fewer = Reservoir(self.size)
        if not self.is_empty:
            tickets = self.tickets / decay
            stays = tickets < 2.0**64
            positions = unscrambled(np.where(stays, tickets, 0).astype(np.uint64))
            fewer.add(self.rows, positions, may_keep=stays)
        fewer.seen = self.seen
        return fewer

    @property
    def is_empty(self) -> bool:
        return not self._parts

    @property
    def rows(self) -> Rows:
        return self.contents()[0]

    def contents(self) -> tuple[Rows, np.ndarray]:
        """The rows and their positions, in order."""
        if len(self._parts) > 1 or len(self._parts[0][0]) > self.size:
            self._sort_out()
        return self._parts[0]

    def _sort_out(self) -> None:
        positions = np.concatenate([positions for _, positions in self._parts])
        tickets = scrambled(positions)
        kept = tickets.argsort()[: self.size]
        if len(kept) == self.size:
            self._worst_ticket = tickets[kept].max()
        kept = kept[positions[kept].argsort()]
        rows = concatenate([rows for rows, _ in self._parts])
        self._parts = ((rows[kept], positions[kept]),)
