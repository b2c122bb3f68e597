"""What a worker is willing to take on."""

from dataclasses import dataclass, field

import torch

from torch_bls import checks
from torch_bls.memory import CPU, available_bytes


def default_memory_bytes(device: torch.device = CPU) -> int:
    """Messages and kept chunks are on the host, whatever device holds the matrices."""
    return int(0.85 * min(available_bytes(device), available_bytes(CPU)))


@dataclass(frozen=True, kw_only=True)
class Limits:
    max_columns: int = 50_000
    max_message_bytes: int = 2_000_000_000
    max_jobs: int = 32
    max_memory_bytes: int = field(default_factory=default_memory_bytes)
    idle_seconds: float = 1800.0
    client_jobs: int | None = None
    client_memory_bytes: int | None = None

    def __post_init__(self) -> None:
        for name in ("max_columns", "max_message_bytes", "max_jobs", "max_memory_bytes"):
            checks.whole_number(name, getattr(self, name), minimum=1)
        checks.real_number("idle_seconds", self.idle_seconds)
        if self.client_jobs is not None:
            checks.whole_number("client_jobs", self.client_jobs, minimum=1)

    def share(self, clients: int) -> tuple[int, int]:
        """The running jobs and the bytes that one of so many clients may have."""
        return (
            self.client_jobs or self.max_jobs // clients,
            self.client_memory_bytes or self.max_memory_bytes // clients,
        )
