"""What a worker does only on an accelerator."""

import torch

from torch_bls.cloud.worker import sums
from torch_bls.memory import zeros
from torch_bls.ridge.cholesky import factorise

_TRIAL_COLUMNS = 64


def warm_up(device: torch.device) -> None:
    """Each kind of work once, on one thread.

    torch loads its CUDA libraries at their first use. That takes seconds and memory, and its linear
    algebra fails if two threads are the first at once.
    """
    if device.type == "cpu":
        return
    rows = torch.eye(_TRIAL_COLUMNS, device="cpu")
    gram = zeros(_TRIAL_COLUMNS, _TRIAL_COLUMNS, torch.float64, device)
    for dtype in (torch.int8, torch.int16, torch.float32):
        sums.add_chunk(gram, rows.to(dtype), 1.0, (rows[:, :1], rows[:1]))
    sums.add_shares(torch.zeros_like(gram, dtype=torch.int32), [rows.int()])
    factor = factorise(gram, 1.0)
    assert factor is not None
    factor.solve(rows).cpu()


def wait_for(device: torch.device) -> None:
    """So that the time of the work that was queued, and any fault in it, count for its own job."""
    if device.type == "cuda":
        torch.cuda.synchronize(device)
