"""A worker behind a real nginx, and a client behind a real tinyproxy."""

import contextlib
import shutil
import socket

import pytest

import torch_bls
from tests.support.clouds import outsourced
from tests.support.data import problem, reference, relative_error
from tests.support.network import NGINX, encoded
from tests.support.workers import Credentials, Served, eventually, free_port, running
from torch_bls import CloudError
from torch_bls.cloud import Message, wire

A, Y = problem(900, 200)


def needs(program):
    return pytest.mark.skipif(not shutil.which(program), reason=f"there is no {program}")


def is_listening(port):
    with contextlib.suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


def assert_solves(cloud):
    assert relative_error(outsourced(cloud).solve(A, Y, ridge=1), reference(A, Y, 1)) < 1e-10


@pytest.fixture(scope="module")
def plain_worker(credentials):
    with Served("--token-file", credentials.token_file, "--max-message-mb", "2") as worker:
        yield worker


@needs("nginx")
def test_behind_nginx_with_a_path_prefix(plain_worker, credentials, tmp_path):
    places = {"folder": tmp_path, "port": (port := free_port()), "worker": plain_worker.url}
    (config := tmp_path / "nginx.conf").write_text(NGINX.format(**places, **vars(credentials)))
    with running("nginx", "-c", config, "-p", tmp_path):
        eventually(lambda: is_listening(port))
        for prefix in ("stripped", "kept/whole/"):
            with torch_bls.connect(f"https://127.0.0.1:{port}/{prefix}", **credentials.access) as c:
                assert_solves(c)


@pytest.mark.parametrize(("padding", "status"), [(0, 200), (2_100_000, 413)])
def test_a_chunked_request_has_the_same_limit(plain_worker, credentials, padding, status):
    import http.client

    body = encoded(Message("hello", {"version": 1})) + bytes(padding)
    headers = {"Content-Type": wire.CONTENT_TYPE, "Authorization": f"Bearer {credentials.token}"}
    with contextlib.closing(http.client.HTTPConnection("127.0.0.1", plain_worker.port)) as link:
        link.request("POST", "/bls/call", iter([body[:30], body[30:]]), headers)
        assert link.getresponse().status == status


@needs("tinyproxy")
def test_through_a_proxy_with_tls_checked_end_to_end(https_worker, credentials, tmp_path):
    port = free_port()
    lines = [f"Port {port}", "Listen 127.0.0.1", "Timeout 30", "BasicAuth me secret"]
    lines += [f"ConnectPort {https_worker.port}", "LogLevel Critical"]
    (config := tmp_path / "proxy.conf").write_text("\n".join(lines) + "\n")
    url, proxy = https_worker.url, f"http://me:secret@127.0.0.1:{port}"
    with running("tinyproxy", "-d", "-c", config):
        eventually(lambda: is_listening(port))
        with torch_bls.connect(url, proxy=proxy, **credentials.access) as cloud:
            assert_solves(cloud)
        with pytest.raises(CloudError, match="certificate"):
            torch_bls.connect(
                url, proxy=proxy, token=credentials.token, ca=Credentials(tmp_path).ca
            )
        with pytest.raises(CloudError, match="proxy refused") as refusal:
            torch_bls.connect(url, proxy=proxy.replace("secret", "wrong"), **credentials.access)
        assert "wrong" not in str(refusal.value)
    with pytest.raises(CloudError, match="Cannot reach"):  # and so it never went round the proxy
        torch_bls.connect(url, proxy=proxy, **credentials.access)
