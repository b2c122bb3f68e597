"""Several workers behind one executor."""

from collections.abc import Sequence

from torch_bls.cloud.messages import Executor, Message


class WorkerPool(Executor):
    """Routes each request by its `worker` parameter, and tells the client how many there are."""

    def __init__(self, executors: Sequence[Executor]) -> None:
        self._executors = executors

    def call(self, request: Message) -> Message:
        executor = self._executors[request.params.get("worker", 0)]
        reply = executor.call(request)
        if request.op == "hello":
            reply.params["workers"] = len(self._executors)
            reply.params["url"] = getattr(executor, "url", None)  # ours to say, not the worker's
        return reply

    def close(self) -> None:
        for executor in self._executors:
            executor.close()
