"""The client's end of the RPC transport."""

import pkgutil
import socket
import threading
import time
from typing import Any

import torch
from torch import Tensor

from torch_bls.cloud import greeting, rpc_agent
from torch_bls.cloud.addresses import format_url
from torch_bls.cloud.client.retrying import DEFAULT_TIMEOUT, LinkError, RemoteExecutor
from torch_bls.cloud.messages import RPC_ENTRY, Message, plain_text
from torch_bls.errors import CloudError


class RpcExecutor(RemoteExecutor):
    """Calls a member of the RPC group that the script has joined with `init_rpc`.

    That member needs only to have torch_bls installed. Closing leaves the group as it is.

    torch RPC unpickles what any peer sends, without authentication or encryption, so a peer can
    run code in this process. That voids every guarantee: use it only among trusted machines.

    Args:
        worker_name: The name that the worker gave to `init_rpc`.
        timeout: Seconds of silence after which a call has failed.
    """

    slowest_bytes_per_second = 5e6

    def __init__(self, worker_name: str, *, timeout: float = DEFAULT_TIMEOUT) -> None:
        super().__init__(worker_name, timeout, timeout)  # torch reopens no pipe in such a group
        if not rpc_agent.is_running():
            raise CloudError(
                "Call torch.distributed.rpc.init_rpc before making an RpcExecutor, or use "
                "torch_bls.connect('rpc://host:port') or torch_bls.spawn_cloud(), which need none."
            )

    def _worker_name(self) -> str:
        return self.url

    def _check_worker(self) -> None:
        """Called every second while a reply is awaited."""
        self._require_open()
        self._require_wanted()

    def _exchange(self, request: Message, reply_bytes: int, seconds: float) -> Message:
        tensors = {name: _owning(tensor) for name, tensor in request.tensors.items()}
        answered = threading.Event()
        deadline = time.monotonic() + seconds + 1
        try:
            future = rpc_agent.torch_rpc().rpc_async(
                self._worker_name(),
                _Entry(),
                (request.op, request.params, tensors),
                timeout=seconds,
            )
            # `future.wait()` would ignore Ctrl-C.
            future.add_done_callback(lambda _: answered.set())
            while not answered.wait(1.0):
                self._check_worker()
                if time.monotonic() > deadline:
                    raise LinkError("timed out")
            op, params, tensors = future.wait()
        except CloudError:
            raise
        except Exception as error:
            if "Unknown destination worker" in str(error):
                raise CloudError(f"No member of the RPC group is named {self.url!r}.") from error
            raise LinkError(plain_text(error, 200)) from error
        return Message(op, params, tensors)


class ServedRpcExecutor(RpcExecutor):
    """Calls a worker started by `torch-bls serve`, and looks after this process's agent."""

    slowest_bytes_per_second = RemoteExecutor.slowest_bytes_per_second

    def __init__(
        self, host: str, port: int, *, timeout: float, patience: float | None = None
    ) -> None:
        RemoteExecutor.__init__(self, format_url("rpc", host, port), timeout, patience)
        self._greeter = (host, port)
        self._peer: tuple[str, str] | None = None  # its address, and our name for it
        self._closing = threading.Lock()
        # Replies return on the client's own connections, so nothing needs to reach its listener.
        rpc_agent.acquire("127.0.0.1")

    def close(self) -> None:
        with self._closing:
            if not self._closed.is_set():
                super().close()
                rpc_agent.release()

    def _exchange(self, request: Message, reply_bytes: int, seconds: float) -> Message:
        try:
            return super()._exchange(request, reply_bytes, seconds)
        except LinkError:
            self._peer = None
            raise

    def _worker_name(self) -> str:
        if (peer := self._peer) is None:
            address = self._agent_address()
            self._peer = peer = (address, rpc_agent.add_peer(address))
        return peer[1]

    def _check_worker(self) -> None:
        # RPC shows no progress, so the greeting is what tells a slow link from a frozen worker.
        super()._check_worker()
        if (peer := self._peer) and self._agent_address() != peer[0]:
            raise LinkError("the worker was restarted")

    def _agent_address(self) -> str:
        try:
            with socket.create_connection(self._greeter, self.timeout) as connection:
                return greeting.decode(connection.makefile("rb").readline(greeting.MAX_BYTES))
        except (OSError, ValueError) as error:
            raise LinkError(f"no greeting from an RPC worker ({plain_text(error)})") from error


class _Entry:
    """Stands for the worker's function, which it becomes when the worker unpickles it."""

    def __call__(self) -> None:
        raise TypeError("This runs on the worker.")  # torch only asks that it be callable

    def __reduce__(self) -> tuple[Any, ...]:
        return pkgutil.resolve_name, (RPC_ENTRY,)


def _owning(tensor: Tensor) -> Tensor:
    """RPC may send a view's whole storage, so send only tensors that own exactly their bytes."""
    tensor = tensor.detach().cpu()
    if tensor.is_contiguous() and tensor.untyped_storage().nbytes() == tensor.nbytes:
        return tensor
    return tensor.clone(memory_format=torch.contiguous_format)
