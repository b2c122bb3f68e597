"""The client's end of the HTTPS transport. It treats the server as hostile."""

import contextlib
import http.client
import io
import os
import socket
import ssl
import threading

import urllib3
from urllib3.connection import HTTPConnection, HTTPSConnection

from torch_bls.cloud import wire
from torch_bls.cloud.addresses import format_url, is_loopback
from torch_bls.cloud.client.remote import LinkError, RemoteExecutor
from torch_bls.cloud.messages import Message, plain_text
from torch_bls.cloud.tokens import checked_token
from torch_bls.errors import CloudError

_GATEWAY_ERRORS = (502, 503, 504)


class HttpExecutor(RemoteExecutor):
    """One connection per exchange: no redirects, proxies or decompression, and nothing stale."""

    def __init__(
        self,
        scheme: str,
        host: str,
        port: int,
        *,
        token: str | None,
        ca: str | os.PathLike[str] | None,
        timeout: float,
    ) -> None:
        super().__init__(format_url(scheme, host, port), timeout)
        if scheme == "http" and not is_loopback(host):
            raise ValueError(f"{self.url} would send everything in the clear. Use https://.")
        if scheme == "http" and ca is not None:
            raise ValueError(f"ca= was given, but {self.url} has no TLS. Use https://.")
        self._address = (host, port)
        self._tls = _tls_context(ca) if scheme == "https" else None
        self._headers = {"Content-Type": wire.CONTENT_TYPE, "Accept-Encoding": "identity"}
        if token is not None:
            self._headers["Authorization"] = f"Bearer {checked_token(token)}"
        self._sockets: set[socket.socket] = set()

    def close(self) -> None:
        super().close()
        for connected in list(self._sockets):
            _cut(connected)

    def _exchange(self, request: Message, reply_bytes: int, seconds: float) -> Message:
        try:
            status, body = self._post(request, reply_bytes + 8 + wire.MAX_HEADER_BYTES, seconds)
        except (
            ssl.SSLCertVerificationError,
            urllib3.util.ssl_match_hostname.CertificateError,
        ) as e:
            raise CloudError(
                f"The certificate of {self.url} was rejected: {plain_text(e)}. Pass the worker's "
                "certificate, or its issuer's, as ca=, and connect by a name that it lists."
            ) from e
        except (OSError, http.client.HTTPException, urllib3.exceptions.HTTPError) as error:
            cause = error.__cause__ or error
            raise LinkError(f"{type(cause).__name__}: {plain_text(cause, 200)}") from None
        if status == 401:
            raise CloudError(
                f"The worker at {self.url} did not accept the token. Pass the one that it was "
                "started with as token=."
            )
        try:
            return wire.decode(body)
        except wire.MalformedMessage as error:
            if status in _GATEWAY_ERRORS:
                raise LinkError(f"HTTP status {status}") from None
            raise CloudError(
                f"The reply from {self.url} (HTTP status {status}) is {error}. Check that the URL "
                "names a torch-bls worker, and that no proxy limits or rewrites its traffic."
            ) from None

    def _post(self, request: Message, cap: int, seconds: float) -> tuple[int, memoryview]:
        length, pieces = wire.encode(request)
        connection = (
            HTTPSConnection(*self._address, timeout=self.timeout, ssl_context=self._tls)
            if self._tls
            else HTTPConnection(*self._address, timeout=self.timeout)
        )
        with contextlib.ExitStack() as cleanup:
            cleanup.callback(connection.close)
            connection.connect()
            self._sockets.add(connected := connection.sock)
            cleanup.callback(self._sockets.discard, connected)
            # The socket's timeout starts anew with every byte, so it would not stop a trickle.
            watchdog = threading.Timer(seconds, _cut, [connected])
            watchdog.daemon = True
            watchdog.start()
            cleanup.callback(watchdog.cancel)
            # A worker that refuses a body may hang up on it, and its reply says why.
            with contextlib.suppress(ConnectionError, ssl.SSLEOFError):
                connection.request(
                    "POST",
                    "/call",
                    body=pieces,  # type: ignore[arg-type]
                    headers={**self._headers, "Content-Length": str(length)},
                    preload_content=False,
                    decode_content=False,
                )
            response = cleanup.enter_context(connection.getresponse())
            return response.status, self._read(response, cap)

    def _read(self, response: urllib3.HTTPResponse, cap: int) -> memoryview:
        body = io.BytesIO()
        while body.tell() + (response.length_remaining or 0) <= cap:
            if not (piece := response.read(2**18)):
                return body.getbuffer()
            body.write(piece)
        raise CloudError(
            f"The worker at {self.url} sent a reply larger than the {cap:,} bytes expected. "
            "It is faulty or hostile: use another."
        )


def _tls_context(ca: str | os.PathLike[str] | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=None if ca is None else os.path.expanduser(ca))
    except OSError as error:
        raise ValueError(f"ca={ca!r} must be the path of a PEM certificate: {error}") from error


def _cut(connected: socket.socket) -> None:
    with contextlib.suppress(OSError):
        # Beneath TLS, whose own shutdown would let another thread go on writing in the clear.
        socket.socket.shutdown(connected, socket.SHUT_RDWR)
