"""From URLs to an executor."""

import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any
from urllib.parse import urlsplit

from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.cloud.client.retrying import DEFAULT_TIMEOUT, RemoteExecutor
from torch_bls.cloud.client.rpc import ServedRpcExecutor
from torch_bls.cloud.messages import Executor

File = str | os.PathLike[str]


def connect(
    url: str | Sequence[str],
    *,
    token: str | Sequence[str | None] | Mapping[str, str | None] | None = None,
    ca: File | Sequence[File | None] | Mapping[str, File | None] | None = None,
    timeout: float = DEFAULT_TIMEOUT,
    proxy: str | None = None,
    patience: float | None = None,
) -> Executor:
    """Connect to one or several workers started by `torch-bls serve`.

    Args:
        url: "https://host:port" for a worker that is not trusted, with a path if it sits behind
            a reverse proxy; "http://127.0.0.1:port" on this machine; "rpc://host:port" only for a
            trusted one, because an RPC peer can run code in this process. Or a list of them.
        token: The bearer token (HTTP and HTTPS). One is shown to every worker; with a list, or a
            dict by URL, each worker is shown only its own.
        ca: A PEM file to check certificates against, in place of the system's authorities; or a
            list or a dict of them.
        timeout: Seconds of silence after which a connection has failed. A worker that is busy
            solving is not silent, and nor is a slow upload.
        proxy: "http://[user:password@]host:port", to tunnel HTTPS through. TLS is still checked
            end to end. Proxy variables in the environment are never read.
        patience: Seconds for which a fit under way waits out an outage or a full worker, and then
            goes on where it was. By default ten times `timeout`.
    """
    urls = [url] if isinstance(url, str) else list(url)
    if not urls:
        raise ValueError("connect needs at least one URL.")
    workers = zip(urls, _for_each(urls, token, "token"), _for_each(urls, ca, "ca"), strict=True)
    with ExitStack() as opened:
        executors = [
            opened.enter_context(open_executor(*each, timeout, proxy, patience)) for each in workers
        ]
        opened.pop_all()
    return executors[0] if len(executors) == 1 else WorkerPool(executors)


def open_executor(
    url: str,
    token: str | None,
    ca: File | None,
    timeout: float,
    proxy: str | None = None,
    patience: float | None = None,
) -> RemoteExecutor:
    scheme, host, port, prefix = _parse(url)
    executor: RemoteExecutor
    if scheme != "rpc":
        from torch_bls.cloud.client.http import HttpExecutor

        executor = HttpExecutor(
            scheme,
            host,
            port,
            prefix,
            token=token,
            ca=ca,
            timeout=timeout,
            proxy=proxy,
            patience=patience,
        )
    elif token is None and ca is None and proxy is None:
        executor = ServedRpcExecutor(host, port, timeout=timeout, patience=patience)
    else:
        raise ValueError(
            "RPC has no tokens, certificates or proxies. Use an https:// worker for those."
        )
    with ExitStack() as on_failure:
        on_failure.enter_context(executor).shake_hands()
        on_failure.pop_all()
    return executor


def _for_each(urls: list[str], value: Any, name: str) -> list[Any]:
    if isinstance(value, Mapping):
        if set(value) != set(urls):
            raise ValueError(f"As a dict, {name} needs exactly the URLs as its keys.")
        return [value[url] for url in urls]
    if not isinstance(value, list | tuple):
        return [value] * len(urls)
    if len(value) != len(urls):
        raise ValueError(
            f"There are {len(urls)} URLs but {len(value)} values of {name}. Give one for each "
            "URL, in their order."
        )
    return list(value)


def _parse(url: str) -> tuple[str, str, int, str]:
    if not isinstance(url, str):
        raise TypeError(f"A worker's URL must be a string, not {type(url).__name__}.")
    parts = urlsplit(url.strip())
    if "@" in parts.netloc:
        raise ValueError("A worker's URL takes no credentials. Pass the token as token=.")
    port = parts.port or {"https": 443, "http": 80}.get(parts.scheme)
    extra = parts.query or parts.fragment or (parts.scheme == "rpc" and parts.path.strip("/"))
    if parts.scheme not in ("https", "http", "rpc") or not parts.hostname or not port or extra:
        raise ValueError(f"Expected https://host:port[/path] or rpc://host:port, not {url!r}.")
    return parts.scheme, parts.hostname, port, parts.path
