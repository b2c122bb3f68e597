"""One HTTP exchange with a hostile server, bounded in memory and in time.

h11 does the framing, because it is strict and is handed the bytes piece by piece. `http.client`
reads as much as a chunk header tells it to, which for a size of -1 is everything.
"""

import base64
import contextlib
import selectors
import socket
import ssl
import threading
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from urllib.parse import unquote, urlsplit

import h11
import numpy as np

from torch_bls.cloud.addresses import authority
from torch_bls.cloud.wire import CONTENT_TYPE

_PIECE_BYTES = 2**18
_BUFFERED_BYTES = 6e6  # that may have left this process, and still be on their way
_TICK_SECONDS = 0.1
_AGENT = ("User-Agent", "torch-bls")

Headers = list[tuple[str, str]]


class OversizedReply(Exception):
    pass


@dataclass(frozen=True)
class Reply:
    status: int
    headers: dict[str, str]  # by lower-case name
    body: memoryview

    @classmethod
    def without_body(cls, response: h11.Response) -> "Reply":
        headers = {name.decode(): value.decode("latin-1") for name, value in response.headers}
        return cls(response.status_code, headers, memoryview(b""))


class TunnelRefused(Exception):
    def __init__(self, reply: Reply) -> None:
        self.reply = reply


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
        self,
        host: str,
        port: int,
        tls: ssl.SSLContext | None,
        proxy: Proxy | None,
        timeout: float,
        slowest_rate: float,
    ) -> None:
        self._slowest_rate = slowest_rate  # bytes a second, of a link that counts as alive
        self._host, self._tls, self._proxy, self._timeout = host, tls, proxy, timeout
        self._first_hop = proxy.address if proxy else (host, port)
        self._authority = authority(host.encode("idna").decode(), port)
        self._sockets: set[socket.socket] = set()

    def post(
        self, path: str, headers: Headers, body: Iterable[memoryview], cap: int, seconds: float
    ) -> Reply:
        """The reply, with a body of at most `cap` bytes."""
        with self._connected(seconds) as peer:
            http = h11.Connection(h11.CLIENT)
            request = h11.Request(
                method="POST", target=path, headers=[("Host", self._authority), _AGENT, *headers]
            )
            response = self._upload(peer, http, chain([memoryview(http.send(request))], body))
            peer.settimeout(self._timeout)
            return _read_reply(response, _events(http, peer), cap)

    def _upload(
        self, peer: socket.socket, http: h11.Connection, pieces: Iterator[memoryview]
    ) -> h11.Response:
        """Send until the reply begins. A refusal may come early, from a peer that reads no more."""
        peer.setblocking(False)
        piece, sent, start = next(pieces, None), 0, (heard := time.monotonic())
        with selectors.DefaultSelector() as selector:
            selector.register(peer, selectors.EVENT_READ | selectors.EVENT_WRITE)
            while (response := _response_so_far(http, peer)) is None:
                count = 0
                try:
                    count = peer.send(piece[:_PIECE_BYTES]) if piece else 0
                except (BlockingIOError, ssl.SSLWantWriteError, ssl.SSLWantReadError):
                    pass
                except (ConnectionError, ssl.SSLEOFError):
                    piece = None  # its reply may say why it hung up
                if piece and count:
                    piece, sent = piece[count:] or next(pieces, None), sent + count
                    heard = time.monotonic()
                    continue
                # What sits in buffers along the way is not silence, until it must have arrived.
                arrival = min(
                    start + sent / self._slowest_rate, heard + _BUFFERED_BYTES / self._slowest_rate
                )
                if time.monotonic() > max(heard, arrival) + self._timeout:
                    raise TimeoutError("timed out")
                if not piece:
                    selector.modify(peer, selectors.EVENT_READ)
                selector.select(_TICK_SECONDS)
        return response

    def cut(self) -> None:
        """End every exchange that is under way."""
        for connected in list(self._sockets):
            _cut(connected)

    @contextlib.contextmanager
    def _connected(self, seconds: float) -> Iterator[socket.socket]:
        with contextlib.ExitStack() as cleanup:
            peer = cleanup.enter_context(socket.create_connection(self._first_hop, self._timeout))
            peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            if hasattr(socket, "TCP_USER_TIMEOUT"):  # the system knows soonest that a link is dead
                limit = int(min(1e3 * self._timeout, 2e9))
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, limit)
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
        http, headers = h11.Connection(h11.CLIENT), [("Host", self._authority), _AGENT, *headers]
        request = h11.Request(method="CONNECT", target=self._authority, headers=headers)
        proxy.sendall(http.send(request))
        response = next(e for e in _events(http, proxy) if isinstance(e, h11.Response))
        if not 200 <= response.status_code < 300:
            raise TunnelRefused(Reply.without_body(response))


def _response_so_far(http: h11.Connection, peer: socket.socket) -> h11.Response | None:
    with contextlib.suppress(BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError):
        return next(event for event in _events(http, peer) if isinstance(event, h11.Response))
    return None


def _events(http: h11.Connection, peer: socket.socket) -> Iterator[h11.Event]:
    while True:
        event = http.next_event()
        if event is h11.NEED_DATA:
            http.receive_data(peer.recv(_PIECE_BYTES))
        elif isinstance(event, h11.Event) and not isinstance(event, h11.ConnectionClosed):
            yield event
        else:
            raise ConnectionError("the reply broke off")


def _read_reply(response: h11.Response, events: Iterator[h11.Event], cap: int) -> Reply:
    reply = Reply.without_body(response)
    if reply.status < 300:
        return replace(reply, body=_read_body(reply, events, cap))
    # Somebody's error page may be of any size, or never end, and its status says enough.
    if reply.headers.get("content-type", CONTENT_TYPE) == CONTENT_TYPE:
        with contextlib.suppress(OversizedReply, OSError, h11.ProtocolError):
            return replace(reply, body=_read_body(reply, events, cap))
    return reply


def _read_body(reply: Reply, events: Iterator[h11.Event], cap: int) -> memoryview:
    declared = reply.headers.get("content-length", "0")
    if len(declared) > 20 or int(declared) > cap:
        raise OversizedReply
    body, filled = np.empty(cap, np.uint8).data, 0  # pages are claimed as they are written
    while isinstance(event := next(events), h11.Data):
        if filled + len(event.data) > cap:
            raise OversizedReply
        body[filled : filled + len(event.data)] = event.data
        filled += len(event.data)
    return body[:filled]


def _cut(connected: socket.socket) -> None:
    with contextlib.suppress(OSError):
        connected.shutdown(socket.SHUT_RDWR)
