"""A long-lived worker on either transport, and the rules for where it may listen."""

import logging
import math
import os
import signal
import sys
import time
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import NoReturn

import torch

from torch_bls.cloud import early_signals
from torch_bls.cloud.addresses import format_url, is_loopback, listen
from torch_bls.cloud.tokens import TOKEN_VARIABLE
from torch_bls.cloud.worker import rpc
from torch_bls.cloud.worker.clients import Clients
from torch_bls.cloud.worker.dispatcher import Dispatcher
from torch_bls.cloud.worker.jobs import JobTable
from torch_bls.cloud.worker.limits import Limits
from torch_bls.cloud.worker.operations import Worker
from torch_bls.memory import CPU, format_bytes

DRAIN_SECONDS = 25.0  # within the 30 that Kubernetes allows by default

_TICK_SECONDS = 0.1
_LAST_REPLY_SECONDS = 0.4  # for which a drained worker stays, to send what it has answered
_log = logging.getLogger(__name__)


def serve(
    transport: str,
    host: str,
    port: int,
    *,
    announce: Callable[[str], None],
    limits: Limits,
    device: torch.device = CPU,
    clients: Clients,
    cert: str | None = None,
    key: str | None = None,
    trusted_network: bool = False,
    behind_tls_proxy: bool = False,
    drain_seconds: float = DRAIN_SECONDS,
) -> NoReturn:
    """Serve until SIGTERM or SIGINT, then end the process. `announce` gets the URL when ready."""
    if transport == "rpc":
        _check_rpc(host, bool(clients.needs_token or cert or key), trusted_network)
    else:
        _check_http(host, clients, cert, key, behind_tls_proxy)
    dispatcher = Dispatcher(Worker(limits, device))
    for name in ("SIGTERM", "SIGINT", "SIGHUP"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), early_signals.note)
    listener = listen(host, port)
    if transport == "rpc":
        serving = rpc.start(dispatcher, listener)
    else:
        from torch_bls.cloud.worker import http

        serving = http.start(dispatcher, listener, clients, cert, key)
    _log.info(
        "serving on %s: up to %d jobs, %d columns, %s a message and %s in all",
        device,
        limits.max_jobs,
        limits.max_columns,
        format_bytes(limits.max_message_bytes),
        format_bytes(limits.max_memory_bytes),
    )
    dispatcher.worker.jobs.share_among(clients.names)
    announce(format_url("https" if cert else transport, host, listener.getsockname()[1]))
    _obey(early_signals.pending, serving, dispatcher.worker.jobs, clients, drain_seconds)
    _log.info("stopped, dropping %d jobs", len(dispatcher.worker.jobs))
    logging.shutdown()
    sys.stdout.flush()
    # A solve inside BLAS cannot be cancelled, and unloading BLAS beneath it can crash.
    os._exit(0)


def _obey(
    signals: list[int],
    serving: Future[None],
    jobs: JobTable,
    clients: Clients,
    drain_seconds: float,
) -> None:
    """Return when it is time to stop: at SIGINT, at a second SIGTERM, or once drained."""
    deadline = math.inf
    last_needed = time.monotonic()
    while time.monotonic() < deadline and not wait([serving], _TICK_SECONDS).done:
        if not jobs.is_draining or jobs.has_running:
            last_needed = time.monotonic()
        elif time.monotonic() > last_needed + _LAST_REPLY_SECONDS:
            return
        if not signals:
            continue
        if (number := signals.pop(0)) == getattr(signal, "SIGHUP", None):
            clients.reload()
            jobs.share_among(clients.names)
        elif number == signal.SIGINT or jobs.is_draining:
            return
        else:
            _log.info("draining: running jobs have %g s to finish", drain_seconds)
            jobs.is_draining, deadline = True, time.monotonic() + drain_seconds
    if serving.done():
        serving.result()


def _check_rpc(host: str, has_credentials: bool, trusted_network: bool) -> None:
    if has_credentials:
        raise ValueError("RPC has no tokens or certificates. Use --transport http for those.")
    if not is_loopback(host) and not trusted_network:
        raise ValueError(
            f"Anyone who can reach an RPC worker on {host} can run code on this machine. Pass "
            "--trusted-network if that is acceptable, or use --transport http with TLS and a token."
        )


def _check_http(
    host: str, clients: Clients, cert: str | None, key: str | None, behind_tls_proxy: bool
) -> None:
    if bool(cert) != bool(key):
        raise ValueError("TLS needs both --cert and --key.")
    if is_loopback(host) and not behind_tls_proxy:
        return
    if not (cert or behind_tls_proxy) or not clients.needs_token:
        raise ValueError(
            f"Listening on {host} needs TLS (--cert and --key, or --behind-tls-proxy) and a token "
            f"(--token-file or {TOKEN_VARIABLE}). Without them the worker listens on loopback only."
        )
    clients.warn_of_short_tokens()
