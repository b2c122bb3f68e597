"""Rank 0 trains on MNIST and rank 1 solves, in an RPC group that this script sets up.

    torchrun --nproc-per-node 2 examples/two_nodes_rpc.py

Or start it once on each node, with RANK, MASTER_ADDR and MASTER_PORT set. RPC peers can run code
on each other, so use this only among machines that you control.
"""

import argparse
import os

from torch.distributed import rpc
from torchvision.datasets import MNIST

import torch_bls
from torch_bls.cloud import RpcExecutor

parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("--root", default=os.environ.get("TORCH_BLS_DATA", "data"))
parser.add_argument("--enhancement-nodes", type=int)
arguments = parser.parse_args()
if "RANK" not in os.environ:
    parser.error("start this with torchrun, or set RANK, MASTER_ADDR and MASTER_PORT")

rank = int(os.environ["RANK"])
rpc.init_rpc(["client", "cloud"][rank], rank=rank, world_size=2)
if rank == 0:
    train, test = (MNIST(arguments.root, train, download=True) for train in (True, False))
    model = torch_bls.fit(
        (train.data, train.targets),
        enhancement_nodes=arguments.enhancement_nodes,
        solver=torch_bls.OutsourcedRidgeSolver(RpcExecutor("cloud")),
        seed=0,
    ).drop_training_state()
    print(model.report)
    print(f"accuracy {(model.predict(test.data) == test.targets).double().mean():.2%}")
rpc.shutdown()  # rank 1 serves until rank 0 gets here
