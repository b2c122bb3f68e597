"""A worker in the caller's own process."""

import torch

from torch_bls.cloud.messages import Executor, Message
from torch_bls.cloud.worker.operations import Worker


class InProcessExecutor(Executor):
    """Runs the worker without any transport: for tests, and for looking at what is sent."""

    def __init__(self) -> None:
        self._worker = Worker()

    def call(self, request: Message) -> Message:
        # Another thread adds to the job's sums. It could not if they were made in inference mode.
        with torch.inference_mode(False), torch.no_grad():
            return self._worker.handle(request)

    def close(self) -> None:
        self._worker.jobs.clear()
