"""The client's end of the HTTPS transport. It treats the server as hostile."""

import os
import ssl
import time
from datetime import UTC
from email.utils import parsedate_to_datetime
from urllib.parse import quote

import h11

from torch_bls.cloud import wire
from torch_bls.cloud.addresses import format_url, is_loopback
from torch_bls.cloud.client.http_link import HttpLink, OversizedReply, Proxy, Reply, TunnelRefused
from torch_bls.cloud.client.retrying import LinkError, RemoteExecutor
from torch_bls.cloud.messages import Message, plain_text, size_of
from torch_bls.cloud.tokens import checked_token
from torch_bls.errors import CloudError

_LATER = (408, 425, 429)  # and any 5xx but these two, which no second try mends:
_UNSUPPORTED = (501, 505)
_NO_WORKER_YET = (502, 503, 504)  # from a proxy whose worker may be starting


class HttpExecutor(RemoteExecutor):
    def __init__(
        self,
        scheme: str,
        host: str,
        port: int,
        prefix: str = "",
        *,
        token: str | None,
        ca: str | os.PathLike[str] | None,
        timeout: float,
        proxy: str | None = None,
        patience: float | None = None,
    ) -> None:
        prefix = quote(prefix.rstrip("/"), safe="/%:@!$&'()*+,;=")
        super().__init__(format_url(scheme, host, port) + prefix, timeout, patience)
        if scheme == "http" and (proxy is not None or not is_loopback(host)):
            raise ValueError(f"{self.url} would send everything in the clear. Use https://.")
        if scheme == "http" and ca is not None:
            raise ValueError(f"ca= was given, but {self.url} has no TLS. Use https://.")
        tls = _tls_context(ca) if scheme == "https" else None
        self._link = HttpLink(
            host,
            port,
            tls,
            None if proxy is None else Proxy.parse(proxy),
            timeout,
            self.slowest_bytes_per_second,
        )
        self._path = prefix + "/call"
        self._headers = [
            ("Content-Type", wire.CONTENT_TYPE),
            ("Accept-Encoding", "identity"),
            ("Connection", "close"),
        ]
        if token is not None:
            self._headers.append(("Authorization", f"Bearer {checked_token(token)}"))

    def close(self) -> None:
        super().close()
        self._link.cut()

    def _exchange(self, request: Message, reply_bytes: int, seconds: float) -> Message:
        reply = self._post(request, reply_bytes + 8 + wire.MAX_HEADER_BYTES, seconds)
        if reply.status == 401:
            raise CloudError(
                f"The worker at {self.url} did not accept the token. Pass the one that it was "
                "started with as token=."
            )
        try:
            return wire.decode(reply.body)
        except wire.MalformedMessage as error:
            _require_lasting(reply, "")
            # A proxy may frame what it has as if it were whole, so the framing cannot tell.
            if isinstance(error, wire.CutShort) and _may_be_the_workers(reply):
                raise LinkError(f"the reply is cut short, or is {error}") from None
            raise CloudError(
                f"The reply from {self.url} (HTTP status {reply.status}) is {error}. "
                + _remedy(reply, size_of(request))
            ) from None

    def _post(self, request: Message, cap: int, seconds: float) -> Reply:
        length, pieces = wire.encode(request)
        headers = [*self._headers, ("Content-Length", str(length))]
        try:
            return self._link.post(self._path, headers, pieces, cap, seconds)
        except ssl.SSLCertVerificationError as error:
            raise CloudError(
                f"The certificate of {self.url} was rejected: {plain_text(error)}. Pass the "
                "worker's certificate, or its issuer's, as ca=, and connect by a name it lists."
            ) from error
        except OversizedReply:
            raise CloudError(
                f"The worker at {self.url} sent a reply larger than the {cap:,} bytes expected. "
                "It is faulty or hostile: use another."
            ) from None
        except TunnelRefused as refusal:
            _require_lasting(refusal.reply, "the proxy answered with ")
            raise CloudError(
                f"The proxy refused a tunnel to {self.url} (HTTP status {refusal.reply.status}). "
                "Check the user and password in proxy=, and that it allows this port."
            ) from None
        except (OSError, h11.ProtocolError) as error:
            raise LinkError(f"{type(error).__name__}: {plain_text(error, 200)}") from None


def _may_be_the_workers(reply: Reply) -> bool:
    return reply.status == 200 or reply.headers.get("content-type") == wire.CONTENT_TYPE


def _require_lasting(reply: Reply, source: str) -> None:
    """For a reply that is not a worker's own: raises LinkError if another try may do better."""
    after = _seconds(reply.headers.get("retry-after", ""))
    is_passing = reply.status >= 500 and reply.status not in _UNSUPPORTED
    if is_passing or reply.status in _LATER or (reply.status == 413 and after is not None):
        if after is None and reply.status in (*_LATER, *_NO_WORKER_YET):
            after = 0.0
        raise LinkError(f"{source}HTTP status {reply.status}", after)


def _seconds(retry_after: str) -> float | None:
    """The header holds a number of seconds, or a date."""
    if retry_after.isascii() and retry_after.isdigit():
        return float(retry_after[:18])
    try:
        moment = parsedate_to_datetime(retry_after)
        return max(0.0, moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() - time.time())
    except (ValueError, OverflowError):
        return None


def _remedy(reply: Reply, sent_bytes: int) -> str:
    if reply.status == 413:
        return (
            f"A proxy refuses bodies of {sent_bytes:,} bytes. Lower chunk_rows, or raise its "
            "limit (for nginx, client_max_body_size)."
        )
    if 300 <= reply.status < 400:
        place = plain_text(reply.headers.get("location", "elsewhere"), 150)
        return (
            f"It is a redirect to {place}, which is not followed since the token would go along. "
            "If you trust that place, connect to it, without the final /call."
        )
    return (
        "Check that the URL names a torch-bls worker, and that no proxy limits or rewrites its "
        "traffic."
    )


def _tls_context(ca: str | os.PathLike[str] | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=None if ca is None else os.path.expanduser(ca))
    except OSError as error:
        raise ValueError(f"ca={ca!r} must be the path of a PEM certificate: {error}") from error
