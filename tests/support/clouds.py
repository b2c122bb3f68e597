"""Executors that watch or alter what crosses them."""

import warnings
from typing import ClassVar

import torch

import torch_bls
from torch_bls.cloud import Executor, InProcessExecutor, Message
from torch_bls.cloud.client.pool import WorkerPool


class Recorder(Executor):
    def __init__(self, inner=None):
        self.inner = inner or InProcessExecutor()
        self.requests, self.replies = [], []

    def call(self, request):
        self.requests.append(request)
        self.replies.append(reply := self.inner.call(request))
        return reply

    def sent(self, op, name):
        return [request.tensors[name] for request in self.requests if request.op == op]

    def sent_shares(self, worker):
        dealt = (r for r in self.requests if r.op == "add_share" and r.params["worker"] == worker)
        return [request.tensors["share"] for request in dealt]


class Fault(Recorder):
    """A test that makes one fails unless it has fired by the end: see `faults_fire`."""

    planted: ClassVar[list] = []

    def __init__(self, inner=None):
        super().__init__(inner)
        self.has_fired = False
        Fault.planted.append(self)


class Dishonest(Fault):
    """Replaces the result of each `op` by `alter(result, request)`."""

    def __init__(self, op, alter, inner=None):
        super().__init__(inner)
        self.op, self.alter = op, alter

    def call(self, request):
        reply = super().call(request)
        if request.op != self.op or reply.op != "ok":
            return reply
        honest = reply.tensors["result"]
        result = self.alter(honest.clone(), request)
        if not is_same(result, honest):  # several workers' threads may be here at once
            self.has_fired = True
        return Message("ok", reply.params, {"result": result})


class Before(Fault):
    """Runs `action` once, ahead of the `count`th request of `op`."""

    def __init__(self, op, count, action, inner=None):
        super().__init__(inner)
        self.op, self.count, self.action = op, count, action

    def call(self, request):
        if request.op == self.op:
            self.count -= 1
            if self.count == 0:
                self.has_fired = True
                self.action()
        return super().call(request)


def is_same(result, honest):
    if not isinstance(result, torch.Tensor):
        return False
    if (result.layout, result.dtype) != (honest.layout, honest.dtype):
        return False
    return torch.equal(result, honest)


def outsourced(cloud=None, protocol="rotation", **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "protocol='paper' reveals")
        cloud = cloud or (three_workers() if protocol == "sharing" else InProcessExecutor())
        return torch_bls.OutsourcedRidgeSolver(cloud, protocol=protocol, **options)


SOLVERS = {
    "double": torch_bls.LocalRidgeSolver,
    "mixed": lambda: torch_bls.LocalRidgeSolver(precision="mixed"),
    "rotation": lambda: outsourced(wire_bits=16),  # fine enough to compare the weights themselves
    "paper": lambda: outsourced(protocol="paper"),
}


def three_workers(make=InProcessExecutor):
    return WorkerPool([make() for _ in range(3)])
