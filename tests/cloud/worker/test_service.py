"""A worker that is run for others: clients, shares, metrics, draining and its unit file."""

import contextlib
import http.client
import shutil
import signal
import socket
import ssl
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from prometheus_client.parser import text_string_to_metric_families

import torch_bls
from tests.cloud.worker.test_jobs import limited
from tests.support.clouds import Before, outsourced
from tests.support.data import problem, reference, relative_error
from tests.support.network import encoded
from tests.support.workers import ENVIRONMENT, ROOT, Served, eventually, forked, running
from torch_bls import CloudError
from torch_bls.cloud import Message, wire
from torch_bls.cloud.worker import jobs, server
from torch_bls.cloud.worker.clients import UNNAMED, Clients

A, Y = problem(400, 30)
OPEN = Message("open", {"columns": 3})


def ask(worker, path, token=None, message=None):
    headers = {"Authorization": f"Bearer {token}", "Content-Type": wire.CONTENT_TYPE}
    with contextlib.closing(
        http.client.HTTPConnection("127.0.0.1", worker.port, timeout=20)
    ) as link:
        link.request("POST" if message else "GET", path, message and encoded(message), headers)
        response = link.getresponse()
        return response.status, response.headers, response.read()


def assert_solves(cloud, **options):
    W = outsourced(cloud, **options).solve(A, Y, ridge=1)
    assert relative_error(W, reference(A, Y, 1)) < 1e-10


def test_named_clients_their_shares_metrics_and_a_reload(tmp_path):
    (file := tmp_path / "tokens").write_text("# staff\nada:first-token\n\nbob:second-token\n")
    with Served("--token-file", file, "--max-jobs", "4") as worker:
        replies = [ask(worker, "/call", "first-token", OPEN) for _ in range(3)]
        assert [status for status, *_ in replies] == [200, 200, 503]
        assert int(replies[2][1]["Retry-After"]) > 0
        theft = Message("close", {**wire.decode(replies[0][2]).params, "client": "ada"})
        assert ask(worker, "/call", "second-token", theft)[0] == 404
        with torch_bls.connect(worker.url, token="second-token") as cloud:
            assert_solves(cloud)

        assert ask(worker, "/metrics")[0] == 401
        text = ask(worker, "/metrics", "second-token")[2].decode()
        samples = (s for family in text_string_to_metric_families(text) for s in family.samples)
        found = {(s.name.removeprefix("torch_bls_"), *s.labels.values()): s.value for s in samples}
        assert found["jobs", "running"] == 2 and found["solve_seconds_count",] == 1
        assert found["refusals_total", "busy"] == 1 and found["received_bytes_total",] > A.nbytes
        assert 0 < found["memory_bytes",] < found["memory_limit_bytes",] and "ada" not in text

        for content, words in (("ada first\nbob", "keeping"), ("bob:new-token", "1 client")):
            file.write_text(content)
            worker.process.send_signal(signal.SIGHUP)
            eventually(lambda words=words: words in worker.log())
        statuses = [ask(worker, "/metrics", f"{word}-token")[0] for word in ("first", "new")]
        assert statuses == [401, 200] and "of bob" in worker.log() and "-token" not in worker.log()


@pytest.mark.parametrize("token", ["plain", "a-long-secret:x", "ha#sh", "ab:cd"])
def test_one_bare_token_works_whatever_it_holds(token, tmp_path):
    (file := tmp_path / "token").write_text(token + "\n")
    assert Clients(file=file).name_for(f"Bearer {token}") in (UNNAMED, "ab")
    with pytest.raises(jobs.Refusal):
        Clients(file=file).name_for("Bearer x")


@pytest.mark.parametrize(
    "content",
    [
        "",
        " \n",
        "#secret",
        "#ada:secret",
        "\t # ada:secret\r\n",
        "\ufeff#ada:secret",
        "ada: #secret",
    ],
)
def test_a_file_without_a_token_lets_nobody_in(content, tmp_path):
    file = tmp_path / "tokens"
    file.write_text("ada:secret  # until May\n")
    reloaded = Clients(file=file)
    assert reloaded.name_for("Bearer secret") == "ada"
    file.write_text(content, "utf-8")
    reloaded.reload()
    for clients in (reloaded, Clients(file=file)):
        for token in ("", "secret", "#secret", "ada:", "ada:secret", "#ada:secret"):
            with pytest.raises(jobs.Refusal):
                clients.name_for(f"Bearer {token}")


def test_a_token_file_that_is_gone_changes_nothing(tmp_path):
    file = tmp_path / "tokens"
    file.write_text("ada:secret")
    clients = Clients(file=file)
    file.unlink()
    clients.reload()
    assert clients.names == {"ada"} and clients.needs_token


def test_the_last_client_loses_its_jobs_and_the_upload_it_had_begun(tmp_path):
    file = tmp_path / "tokens"
    file.write_text("ada:secret")
    body = encoded(OPEN)
    headers = {"Authorization": "Bearer secret", "Content-Type": wire.CONTENT_TYPE}

    def interrupted_body():
        yield body[:10]
        file.write_text("# ada:secret")
        worker.process.send_signal(signal.SIGHUP)
        eventually(lambda: "its client is revoked" in worker.log())
        yield body[10:]

    with Served("--token-file", file) as worker:
        link = http.client.HTTPConnection("127.0.0.1", worker.port, timeout=20)
        with contextlib.closing(link):
            for content, status in ((body, 200), (interrupted_body(), 401)):
                link.request("POST", "/call", content, headers)
                with link.getresponse() as response:
                    assert response.status == status and response.read()
        assert ask(worker, "/call", message=OPEN)[0] == 401
        worker.process.terminate()
        assert worker.process.wait(10) == 0


HANG_UP_AT_TORCH = """
import os, signal, sys

def hang_up(event, arguments):
    if event == "import" and arguments[0] in ("numpy", "torch"):
        os.kill(os.getpid(), signal.SIGHUP)

sys.addaudithook(hang_up)
"""


@pytest.mark.full
@pytest.mark.parametrize("start", [("-m", "torch_bls"), ("-mtorch_bls",), ("torch-bls",)])
def test_a_reload_while_torch_is_imported_is_put_off(start, tmp_path):
    (tmp_path / "sitecustomize.py").write_text(HANG_UP_AT_TORCH)
    (tmp_path / "torch-bls").write_text("from torch_bls.cli import main\nmain()")
    (tmp_path / "tokens").write_text("ada:secret")
    command = [sys.executable, *start, "serve", "--port=0", "--token-file=tokens"]
    env = {**ENVIRONMENT, "PYTHONPATH": f"{ROOT}:{tmp_path}"}
    with running(*command, env=env, cwd=tmp_path) as process:
        assert process.stdout.readline().startswith("Listening on")
        assert any("read the tokens again" in line for line in process.stderr)


def test_another_programs_sighup_is_left_alone():
    script = (
        "import signal as s; old = s.getsignal(1); import torch_bls; print(s.getsignal(1) == old)"
    )
    assert forked("-c", script, "serve") == "True\n"


def test_another_clients_job_outlives_an_outage_but_not_its_patience(monkeypatch):
    monkeypatch.setattr(jobs, "HEARTBEAT_SECONDS", 0.01)
    cloud, needs = limited(max_jobs=1), {"columns": 3, "heartbeat": True, "patience": 0.6}
    assert cloud.call(Message("open", {**needs, "client": "ada"})).op == "ok"
    time.sleep(0.15)
    other = Message("open", {**needs, "client": "bob"})
    assert cloud.call(other).params["code"] == "busy"
    eventually(lambda: cloud.call(other).op == "ok")


@pytest.mark.full
def test_more_clients_than_room_all_finish():
    def client(_):
        with torch_bls.connect(worker.url) as cloud:
            assert_solves(cloud, chunk_rows=50)

    with Served("--max-jobs", "2") as worker, ThreadPoolExecutor(5) as threads:
        list(threads.map(client, range(5)))


def test_sigterm_lets_a_running_job_finish_and_refuses_new_ones():
    def stop():
        worker.process.terminate()
        eventually(lambda: ask(worker, "/ready")[0] == 503)
        status, headers, _ = ask(worker, "/call", message=OPEN)
        assert status == 503 and "Retry-After" in headers and ask(worker, "/health")[0] == 200

    with Served("--drain-seconds", "100") as worker, torch_bls.connect(worker.url) as cloud:
        assert ask(worker, "/ready")[0] == 200
        assert_solves(Before("accumulate", 2, stop, cloud), chunk_rows=100)
        assert worker.process.wait(20) == 0


@contextlib.contextmanager
def stalled_upload(worker, length):
    head = f"POST /call HTTP/1.1\r\nHost: x\r\nContent-Type: {wire.CONTENT_TYPE}\r\n"
    with socket.create_connection(("127.0.0.1", worker.port), 20) as peer:
        peer.sendall(f"{head}Content-Length: {length}\r\n\r\n".encode() + bytes(100))
        time.sleep(0.2)
        yield peer


@pytest.mark.full
def test_a_dead_upload_makes_way_and_the_end_of_a_drain_is_no_500():
    with Served("--max-memory-gb", "0.001", "--drain-seconds", "0.5") as worker:
        with stalled_upload(worker, 480_000), torch_bls.connect(worker.url, patience=10) as cloud:
            assert_solves(cloud)
        assert ask(worker, "/call", message=OPEN)[0] == 200
        with stalled_upload(worker, 1000) as peer, contextlib.suppress(ConnectionResetError):
            worker.process.terminate()
            assert peer.recv(100) == b""
        assert worker.process.wait(20) == 0


def test_plain_http_beyond_loopback_needs_the_flag_and_a_token():
    server._check_http("10.0.0.2", Clients("a" * 32), None, None, True)
    for clients, flag in ((Clients("a" * 32), False), (Clients(), True)):
        with pytest.raises(ValueError, match="--behind-tls-proxy"):
            server._check_http("10.0.0.2", clients, None, None, flag)


def test_a_job_that_can_never_fit_is_not_told_to_wait():
    with pytest.raises(CloudError, match="--client-memory-gb"):
        outsourced(limited(client_memory_bytes=1000)).solve(A, Y, ridge=1)


def test_a_tls_1_2_client_is_served(https_worker, credentials):
    context = ssl.create_default_context(cafile=credentials.ca)
    context.maximum_version = ssl.TLSVersion.TLSv1_2
    link = http.client.HTTPSConnection("127.0.0.1", https_worker.port, context=context, timeout=20)
    with contextlib.closing(link):
        link.request("GET", "/ready")
        assert link.getresponse().status == 200


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="there is no systemd-analyze")
def test_the_unit_file():
    command = ["systemd-analyze", "verify", ROOT / "configs/torch-bls-worker.service"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0 and "torch-bls-worker" not in result.stderr
