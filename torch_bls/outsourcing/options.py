"""What the user asks of every protocol. `OutsourcedRidgeSolver` documents each field."""

from dataclasses import dataclass


@dataclass(frozen=True, kw_only=True)
class ProtocolOptions:
    tolerance: float
    retries: int
    chunk_rows: int
    min_increment_rows: int
    wire_bits: int | None = None
