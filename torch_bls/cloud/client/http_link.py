"""One HTTP exchange with a hostile server, bounded in memory and in time.

h11 does the framing, because it is strict and is handed the bytes piece by piece. `http.client`
reads as much as a chunk header tells it to, which for a size of -1 is everything.
"""

import base64
import contextlib
import socket
import ssl
import threading
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from urllib.parse import unquote, urlsplit

import h11
import numpy as np

from torch_bls.cloud.addresses import authority

_PIECE_BYTES = 2**18

Headers = list[tuple[str, str]]


class OversizedReply(Exception):
    pass


class TunnelRefused(Exception):
    def __init__(self, status: int) -> None:
        self.status = status


@dataclass(frozen=True)
class Proxy:
    address: tuple[str, int]
    headers: Headers = field(repr=False)

    @classmethod
    def parse(cls, url: str) -> "Proxy":
        # The URL may hold a password, so no message repeats it.
        problem = "proxy= must have the form http://host:port or http://user:password@host:port."
        try:
            parts = urlsplit(url.strip())
            port = parts.port or 80
        except (ValueError, AttributeError):
            raise ValueError(problem) from None
        if parts.scheme != "http" or not parts.hostname or parts.path.strip("/") or parts.query:
            raise ValueError(problem)
        headers = []
        if parts.username is not None:
            login = f"{unquote(parts.username)}:{unquote(parts.password or '')}".encode()
            headers.append(("Proxy-Authorization", f"Basic {base64.b64encode(login).decode()}"))
        return cls((parts.hostname, port), headers)


class HttpLink:
    """One connection per exchange: no redirects, no decompression, and nothing stale."""

    def __init__(
        self, host: str, port: int, tls: ssl.SSLContext | None, proxy: Proxy | None, timeout: float
    ) -> None:
        self._host, self._tls, self._proxy, self._timeout = host, tls, proxy, timeout
        self._first_hop = proxy.address if proxy else (host, port)
        self._authority = authority(host.encode("idna").decode(), port)
        self._sockets: set[socket.socket] = set()

    def post(
        self, path: str, headers: Headers, body: Iterable[memoryview], cap: int, seconds: float
    ) -> tuple[int, memoryview]:
        """The reply's status, and its body of at most `cap` bytes."""
        with self._connected(seconds) as peer:
            http = h11.Connection(h11.CLIENT)
            request = h11.Request(
                method="POST", target=path, headers=[("Host", self._authority), *headers]
            )
            # A worker that refuses a body may hang up on it, and its reply says why.
            with contextlib.suppress(ConnectionError, ssl.SSLEOFError):
                peer.sendall(http.send(request))
                for piece in body:
                    peer.sendall(piece)
            return _read_reply(_events(http, peer), cap)

    def cut(self) -> None:
        """End every exchange that is under way."""
        for connected in list(self._sockets):
            _cut(connected)

    @contextlib.contextmanager
    def _connected(self, seconds: float) -> Iterator[socket.socket]:
        with contextlib.ExitStack() as cleanup:
            peer = cleanup.enter_context(socket.create_connection(self._first_hop, self._timeout))
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            # A second handle stays beneath TLS, whose own shutdown would go on in the clear.
            self._sockets.add(beneath := cleanup.enter_context(peer.dup()))
            cleanup.callback(self._sockets.discard, beneath)
            # The socket's timeout starts anew with every byte, so it would not stop a trickle.
            watchdog = threading.Timer(min(seconds, threading.TIMEOUT_MAX), _cut, [beneath])
            watchdog.daemon = True
            watchdog.start()
            cleanup.callback(watchdog.cancel)
            if self._proxy:
                self._tunnel(peer, self._proxy.headers)
            if self._tls:
                secured = self._tls.wrap_socket(peer, server_hostname=self._host)
                peer = cleanup.enter_context(secured)
            yield peer

    def _tunnel(self, proxy: socket.socket, headers: Headers) -> None:
        http, headers = h11.Connection(h11.CLIENT), [("Host", self._authority), *headers]
        request = h11.Request(method="CONNECT", target=self._authority, headers=headers)
        proxy.sendall(http.send(request))
        status = next(e.status_code for e in _events(http, proxy) if isinstance(e, h11.Response))
        if not 200 <= status < 300:
            raise TunnelRefused(status)


def _events(http: h11.Connection, peer: socket.socket) -> Iterator[h11.Event]:
    while True:
        event = http.next_event()
        if event is h11.NEED_DATA:
            http.receive_data(peer.recv(_PIECE_BYTES))
        elif isinstance(event, h11.Event) and not isinstance(event, h11.ConnectionClosed):
            yield event
        else:
            raise ConnectionError("the reply broke off")


def _read_reply(events: Iterator[h11.Event], cap: int) -> tuple[int, memoryview]:
    response = next(event for event in events if isinstance(event, h11.Response))
    declared = dict(response.headers).get(b"content-length", b"0")
    if len(declared) > 20 or int(declared) > cap:
        raise OversizedReply
    body, filled = np.empty(cap, np.uint8).data, 0  # pages are claimed as they are written
    while isinstance(event := next(events), h11.Data):
        if filled + len(event.data) > cap:
            raise OversizedReply
        body[filled : filled + len(event.data)] = event.data
        filled += len(event.data)
    return response.status_code, body[:filled]


def _cut(connected: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connected.shutdown(socket.SHUT_RDWR)
