"""Executors that watch or alter what crosses them."""

import warnings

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


class Dishonest(Recorder):
    """Replaces the result of each `op` by `alter(result, request)`."""

    def __init__(self, op, alter, inner=None):
        super().__init__(inner)
        self.op, self.alter = op, alter

    def call(self, request):
        reply = super().call(request)
        if request.op != self.op or reply.op != "ok":
            return reply
        result = self.alter(reply.tensors["result"].clone(), request)
        return Message("ok", reply.params, {"result": result})


class Before(Recorder):
    """Runs `action` once, ahead of the `count`th request of `op`."""

    def __init__(self, op, count, action, inner=None):
        super().__init__(inner)
        self.op, self.count, self.action = op, count, action

    def call(self, request):
        if request.op == self.op:
            self.count -= 1
            if self.count == 0:
                self.action()
        return super().call(request)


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
