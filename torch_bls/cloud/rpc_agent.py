"""This process's one torch RPC agent, and every use of torch's private RPC interface.

In a torch RPC group each member calls all the others as it joins and leaves, so one crashed member
blocks the rest, and a process can be in only one group. Here every process is instead a group of
one, and a client's agent is told each worker's address. Workers never learn of their clients, and
one client can talk to workers that know nothing of each other.
"""

import atexit
import contextlib
import itertools
import os
import threading
import time
import warnings
from collections.abc import Iterator
from typing import Any

import torch.distributed as dist

from torch_bls.cloud.addresses import authority, interface_of
from torch_bls.cloud.background import stop_threads
from torch_bls.errors import CloudError

_NAME = "torch_bls"
_SCHEME = "torch-bls-alone"

_lock = threading.RLock()
_users = 0
_peer_numbers = itertools.count(1)
_registered = False


def is_available() -> bool:
    if not dist.is_available():
        return False
    try:
        with _without_deprecation_notice():
            from torch.distributed import rpc
    except ImportError:
        return False
    return rpc.is_available()


def torch_rpc() -> Any:
    if not is_available():
        raise CloudError(
            "This build of torch has no torch.distributed.rpc. Use the HTTP transport: "
            "spawn_cloud(transport='http'), or an https:// worker."
        )
    from torch.distributed import rpc

    return rpc


def is_running() -> bool:
    return bool(torch_rpc().api._is_current_rpc_agent_set())


def is_taken() -> bool:
    """Whether the script has called `init_rpc` itself."""
    return is_running() and not _users


def acquire(host: str) -> None:
    """Start the agent if it is not running. It listens on `host`, or not at all."""
    global _users
    with _lock:
        if is_taken():
            raise CloudError(
                "This process has called init_rpc, and torch allows it one RPC agent. Use "
                "torch_bls.cloud.RpcExecutor(worker_name) within that group, or the HTTP transport."
            )
        if not _users:
            _start(interface_of(host))
            # On an interface that is down, TensorPipe falls back to another address.
            if (bound := address()).rpartition(":")[0] != f"uv://{authority(host, 0)[:-2]}":
                _stop()
                raise CloudError(
                    f"The RPC agent chose {bound} and not {host}, so it was stopped. Check that "
                    "the interface is up, or use the HTTP transport."
                )
        _users += 1


def release() -> None:
    global _users
    with _lock:
        if _users == 1:
            _stop()
        _users = max(0, _users - 1)


def address() -> str:
    """Where this agent listens, in TensorPipe's form."""
    return _addresses().get(_NAME).decode()


def add_peer(peer_address: str) -> str:
    """The name to call a worker by. torch never reopens a broken pipe, so each name is new."""
    with _lock:
        number = next(_peer_numbers)
        name = f"{_NAME}_worker_{number}"
        _addresses().set(name, peer_address)
        info = torch_rpc().WorkerInfo(name, 1 + number % 32_000)
        _agent()._update_group_membership(info, [], {}, True)
        return name


def _start(interface: str) -> None:
    global _registered
    if not _registered:
        dist.register_rendezvous_handler(_SCHEME, lambda url, **_: iter([(dist.HashStore(), 0, 1)]))
        atexit.register(_stop_at_exit, os.getpid())
        _registered = True
    rpc = torch_rpc()
    # Plain TCP only: the other channels open more listeners, or need rights that containers lack.
    options = rpc.TensorPipeRpcBackendOptions(
        init_method=f"{_SCHEME}://", _transports=["uv"], _channels=["basic"]
    )
    # The environment is the only way to choose the interface.
    previous = os.environ.get("TP_SOCKET_IFNAME")
    os.environ["TP_SOCKET_IFNAME"] = interface
    try:
        with _without_deprecation_notice():
            rpc.init_rpc(_NAME, rank=0, rpc_backend_options=options)
    finally:
        if previous is None:
            del os.environ["TP_SOCKET_IFNAME"]
        else:
            os.environ["TP_SOCKET_IFNAME"] = previous


def _stop() -> None:
    if is_running():
        # `join` keeps the closing pipes from logging, but would wait for calls to a frozen peer.
        if _falls_idle():
            _agent().join(shutdown=True)
        torch_rpc().shutdown(graceful=False)


def _falls_idle() -> bool:
    for _ in range(100):
        if _agent().get_debug_info()["agent.client_active_calls"] == "0":
            return True
        time.sleep(0.01)
    return False


def _stop_at_exit(pid: int) -> None:
    if _users and os.getpid() == pid:
        stop_threads()  # first, since they may be using the agent
        _stop()


@contextlib.contextmanager
def _without_deprecation_notice() -> Iterator[None]:
    """It is addressed to whoever calls torch's RPC: this library, not its user."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"(?is)(?=.*rpc).*deprecated")
        yield


def _agent() -> Any:
    return torch_rpc().api._get_current_rpc_agent()


def _addresses() -> dist.Store:
    return dist.PrefixStore("addrs", _agent().store)
