"""Run under torchrun by test_data_parallel.py. Each rank checks what it got."""

import pytest
import torch
import torch.distributed as dist

import torch_bls
from tests.support.clouds import SOLVERS, outsourced
from tests.support.data import from_scratch, relative_error

dist.init_process_group("gloo")
rank = dist.get_rank()
torch.manual_seed(0)
y = torch.randint(4, (6000,))
x = torch.randn(6000, 6) + torch.eye(6)[y]
settings = {"enhancement_nodes": 50, "seed": 0}

if rank == 0:  # a process group that merely exists changes nothing, or this would hang
    assert torch_bls.fit((x[:99], y[:99]), **settings).report.rows == 99

for targets in (y, x[:, 0] * x[:, 1]):
    alone = torch_bls.fit((x, targets), **settings)
    shared = torch_bls.fit((x[rank::2], targets[rank::2]), distributed=True, **settings)
    assert shared.ridge == alone.ridge and relative_error(shared(x), alone(x)) < 1e-5

# Uneven shards with no class in common, and ranks whose generators differ.
torch.manual_seed(rank)
mine = (y == 3) == (rank == 0)
for solver in ("double", "mixed"):
    model = torch_bls.fit(
        (x[mine], y[mine]),
        enhancement_nodes=50,
        solver=SOLVERS[solver](),
        ridge=10,
        distributed=True,
    )
    assert relative_error(model.weight, from_scratch(model, x, y)) < 1e-3
model.add_nodes((x, y), enhancement_nodes=5)

poisoned = [(x, y), (x / (1 - rank), y)]
with pytest.raises(ValueError if rank else torch_bls.BLSError, match="batch 1 holds NaN"):
    torch_bls.fit(poisoned, distributed=True, **settings)
with pytest.raises(ValueError, match="differ in enhancement_nodes"):
    torch_bls.fit((x, y), enhancement_nodes=5 + rank, distributed=True)
with pytest.raises(ValueError, match="several workers"):
    torch_bls.fit((x, y), solver=outsourced(), distributed=True)

dist.destroy_process_group()
print("passed")
