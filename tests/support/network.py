"""Misbehaving links and servers, on loopback."""

import contextlib
import socket
import socketserver
import threading
import time
from http.server import BaseHTTPRequestHandler

from torch_bls.cloud import wire

NGINX = """
daemon off; master_process off; pid {folder}/pid; error_log stderr; events {{}}
http {{
    access_log off; client_max_body_size 0;
    client_body_temp_path {folder}; proxy_temp_path {folder}; fastcgi_temp_path {folder};
    uwsgi_temp_path {folder}; scgi_temp_path {folder};
    server {{
        listen 127.0.0.1:{port} ssl; ssl_certificate {cert}; ssl_certificate_key {key};
        proxy_http_version 1.1; proxy_request_buffering off;
        location /stripped/ {{ proxy_pass {worker}/; }}
        location /kept/whole/ {{ proxy_pass {worker}; }}
    }}
}}
"""


def encoded(message):
    return b"".join(wire.encode(message)[1])


@contextlib.contextmanager
def serving(handler):
    """The port of a threaded server."""
    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), handler) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()


def scripted_server(respond):
    """Answers each POST with the pieces of bytes that `respond(message)` yields."""

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            request = wire.decode(self.rfile.read(int(self.headers["Content-Length"])))
            with contextlib.suppress(OSError):
                for piece in respond(request):
                    self.wfile.write(piece)

    return serving(Handler)


def http_response(body, status=200, length=None):
    length = len(body) if length is None else length
    return f"HTTP/1.1 {status} X\r\nContent-Length: {length}\r\n\r\n".encode() + body


def flaky_link(port, cut_after, cuts):
    """A proxy to `port`. It cuts its first connections to upload `cut_after` bytes.

    `cuts` is a list with one item for each cut still to be made.
    """

    def pump(source, target, limit):
        with contextlib.suppress(OSError):
            while piece := source.recv(16_384):
                limit -= len(piece)
                if limit < 0 and cuts:
                    cuts.pop()
                    break
                target.sendall(piece)
        for end in (source, target):
            with contextlib.suppress(OSError):
                end.shutdown(socket.SHUT_RDWR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection(("127.0.0.1", port)) as worker:
                back = threading.Thread(target=pump, args=(worker, self.request, float("inf")))
                back.start()
                pump(self.request, worker, cut_after)
                back.join()

    return serving(Handler)


@contextlib.contextmanager
def relay(port, answer=lambda head: None, rate=None):
    """The URL of a proxy to `port()`. `answer` may give its own reply to a request's head."""

    def pump(source, target, rate):
        with contextlib.suppress(OSError):
            while piece := source.recv(16_384):
                target.sendall(piece)
                time.sleep(len(piece) / rate if rate else 0)
        with contextlib.suppress(OSError):
            target.shutdown(socket.SHUT_WR)

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            head = b""
            while b'"params"' not in head and (piece := self.request.recv(4096)):
                head += piece
            with contextlib.suppress(OSError):
                if (reply := answer(head)) is not None:
                    self.request.sendall(reply)
                    time.sleep(3 if reply else 0)  # and read no more, as some proxies do
                    return
                with socket.create_connection(("127.0.0.1", port())) as worker:
                    worker.sendall(head)
                    up = threading.Thread(
                        target=pump, args=(self.request, worker, rate), daemon=True
                    )
                    up.start()
                    pump(worker, self.request, None)

    with serving(Handler) as own_port:
        yield f"http://127.0.0.1:{own_port}"
