"""The client's end of the HTTPS transport. It treats the server as hostile."""

import os
import ssl
from urllib.parse import quote

import h11

from torch_bls.cloud import wire
from torch_bls.cloud.addresses import format_url, is_loopback
from torch_bls.cloud.client.http_link import HttpLink, OversizedReply, Proxy, TunnelRefused
from torch_bls.cloud.client.retrying import LinkError, RemoteExecutor
from torch_bls.cloud.messages import Message, plain_text
from torch_bls.cloud.tokens import checked_token
from torch_bls.errors import CloudError

_GATEWAY_ERRORS = (502, 503, 504)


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
    ) -> None:
        prefix = quote(prefix.rstrip("/"), safe="/%:@!$&'()*+,;=")
        super().__init__(format_url(scheme, host, port) + prefix, timeout)
        if scheme == "http" and (proxy is not None or not is_loopback(host)):
            raise ValueError(f"{self.url} would send everything in the clear. Use https://.")
        if scheme == "http" and ca is not None:
            raise ValueError(f"ca= was given, but {self.url} has no TLS. Use https://.")
        tls = _tls_context(ca) if scheme == "https" else None
        self._link = HttpLink(
            host, port, tls, None if proxy is None else Proxy.parse(proxy), timeout
        )
        self._path = prefix + "/call"
        self._headers = [("Content-Type", wire.CONTENT_TYPE), ("Accept-Encoding", "identity")]
        if token is not None:
            self._headers.append(("Authorization", f"Bearer {checked_token(token)}"))

    def close(self) -> None:
        super().close()
        self._link.cut()

    def _exchange(self, request: Message, reply_bytes: int, seconds: float) -> Message:
        status, body = self._post(request, reply_bytes + 8 + wire.MAX_HEADER_BYTES, seconds)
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
            if refusal.status >= 500:
                raise LinkError(f"the proxy answered with HTTP status {refusal.status}") from None
            raise CloudError(
                f"The proxy refused a tunnel to {self.url} with HTTP status {refusal.status}. "
                "Check the user and password in proxy=, and that it allows this port."
            ) from None
        except (OSError, h11.ProtocolError) as error:
            raise LinkError(f"{type(error).__name__}: {plain_text(error, 200)}") from None


def _tls_context(ca: str | os.PathLike[str] | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=None if ca is None else os.path.expanduser(ca))
    except OSError as error:
        raise ValueError(f"ca={ca!r} must be the path of a PEM certificate: {error}") from error
