"""A long-lived worker on either transport, and the rules for where it may listen."""

import contextlib
import logging
import os
import signal
import sys
from collections.abc import Callable
from typing import NoReturn

import torch

from torch_bls.cloud.addresses import format_url, is_loopback, listen
from torch_bls.cloud.tokens import TOKEN_VARIABLE
from torch_bls.cloud.worker import rpc
from torch_bls.cloud.worker.dispatcher import Dispatcher
from torch_bls.cloud.worker.limits import Limits
from torch_bls.cloud.worker.operations import Worker
from torch_bls.memory import CPU, format_bytes

_SHORTEST_TOKEN = 16
_log = logging.getLogger(__name__)


def serve(
    transport: str,
    host: str,
    port: int,
    *,
    announce: Callable[[str], None],
    limits: Limits,
    device: torch.device = CPU,
    token: str | None = None,
    cert: str | None = None,
    key: str | None = None,
    trusted_network: bool = False,
) -> NoReturn:
    """Serve until SIGTERM or SIGINT, then end the process. `announce` gets the URL when ready."""
    if transport == "rpc":
        _check_rpc(host, bool(token or cert or key), trusted_network)
    else:
        _check_http(host, token, cert, key)
    dispatcher = Dispatcher(Worker(limits, device))
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with contextlib.suppress(KeyboardInterrupt), listen(host, port) as listener:
        url = format_url("https" if cert else transport, host, listener.getsockname()[1])

        def ready() -> None:
            _log.info(
                "serving on %s: up to %d jobs, %d columns, %s a message and %s in all",
                device,
                limits.max_jobs,
                limits.max_columns,
                format_bytes(limits.max_message_bytes),
                format_bytes(limits.max_memory_bytes),
            )
            announce(url)

        if transport == "rpc":
            rpc.run(dispatcher, listener, ready)
        else:
            from torch_bls.cloud.worker import http

            http.run(dispatcher, listener, ready, token=token, cert=cert, key=key)
    _log.info("stopped, dropping %d jobs", len(dispatcher.worker.jobs))
    logging.shutdown()
    sys.stdout.flush()
    # A solve inside BLAS cannot be cancelled, and unloading BLAS beneath it can crash.
    os._exit(0)


def _check_rpc(host: str, has_credentials: bool, trusted_network: bool) -> None:
    if has_credentials:
        raise ValueError("RPC has no tokens or certificates. Use --transport http for those.")
    if not is_loopback(host) and not trusted_network:
        raise ValueError(
            f"Anyone who can reach an RPC worker on {host} can run code on this machine. Pass "
            "--trusted-network if that is acceptable, or use --transport http with TLS and a token."
        )


def _check_http(host: str, token: str | None, cert: str | None, key: str | None) -> None:
    if bool(cert) != bool(key):
        raise ValueError("TLS needs both --cert and --key.")
    if is_loopback(host):
        return
    if not cert or not token:
        raise ValueError(
            f"Listening on {host} needs TLS (--cert and --key) and a token (--token-file or "
            f"{TOKEN_VARIABLE}). Without them the worker listens on loopback only."
        )
    if len(token) < _SHORTEST_TOKEN:
        _log.warning("the token is short enough to guess; make one with `openssl rand -hex 32`")
