"""From URLs to an executor."""

import os
from collections.abc import Sequence
from contextlib import ExitStack
from urllib.parse import urlsplit

from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.cloud.client.remote import DEFAULT_TIMEOUT, RemoteExecutor
from torch_bls.cloud.client.rpc import ServedRpcExecutor
from torch_bls.cloud.messages import Executor


def connect(
    url: str | Sequence[str],
    *,
    token: str | None = None,
    ca: str | os.PathLike[str] | None = None,
    timeout: float = DEFAULT_TIMEOUT,
) -> Executor:
    """Connect to one or several workers started by `torch-bls serve`.

    Args:
        url: "https://host:port" for a worker that is not trusted; "http://127.0.0.1:port" on this
            machine; "rpc://host:port" only for a trusted one, because an RPC peer can run code in
            this process. With a list, the rows are dealt among the workers.
        token: The workers' bearer token (HTTP and HTTPS).
        ca: A PEM file to check certificates against, in place of the system's authorities.
        timeout: Seconds of silence after which a connection has failed, and for which it is then
            tried again. A worker that is busy solving is not silent.
    """
    urls = [url] if isinstance(url, str) else list(url)
    if not urls:
        raise ValueError("connect needs at least one URL.")
    with ExitStack() as opened:
        executors = [opened.enter_context(open_executor(u, token, ca, timeout)) for u in urls]
        opened.pop_all()
    return executors[0] if len(executors) == 1 else WorkerPool(executors)


def open_executor(
    url: str, token: str | None, ca: str | os.PathLike[str] | None, timeout: float
) -> RemoteExecutor:
    scheme, host, port = _parse(url)
    executor: RemoteExecutor
    if scheme != "rpc":
        from torch_bls.cloud.client.http import HttpExecutor

        executor = HttpExecutor(scheme, host, port, token=token, ca=ca, timeout=timeout)
    elif token is None and ca is None:
        executor = ServedRpcExecutor(host, port, timeout=timeout)
    else:
        raise ValueError("RPC has no tokens or certificates. Use an https:// worker for those.")
    with ExitStack() as on_failure:
        on_failure.enter_context(executor).shake_hands()
        on_failure.pop_all()
    return executor


def _parse(url: str) -> tuple[str, str, int]:
    if not isinstance(url, str):
        raise TypeError(f"A worker's URL must be a string, not {type(url).__name__}.")
    parts = urlsplit(url.strip())
    if "@" in parts.netloc:
        raise ValueError("A worker's URL takes no credentials. Pass the token as token=.")
    port = parts.port or {"https": 443, "http": 80}.get(parts.scheme)
    extra = parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in ("https", "http", "rpc") or not parts.hostname or not port or extra:
        raise ValueError(f"Expected https://host:port or rpc://host:port, not {url!r}.")
    return parts.scheme, parts.hostname, port
