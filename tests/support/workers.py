"""Real processes on loopback."""

import contextlib
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest
import trustme

from torch_bls.cloud import rpc_agent

ROOT = Path(__file__).parents[2]
BARE_ENVIRONMENT = {
    **{k: v for k, v in os.environ.items() if k != "TORCH_BLS_TOKEN" and "IFNAME" not in k},
    "PYTHONPATH": str(ROOT),
}
# For groups that torch sets up, which take their address from the host name otherwise.
ENVIRONMENT = {**BARE_ENVIRONMENT, "GLOO_SOCKET_IFNAME": "lo", "TP_SOCKET_IFNAME": "lo"}

needs_rpc = pytest.mark.skipif(not rpc_agent.is_available(), reason="this torch has no RPC")


class Credentials:
    def __init__(self, folder, host="127.0.0.1"):
        authority = trustme.CA()
        certificate = authority.issue_cert(host)
        self.ca, self.cert, self.key, self.token_file = (
            str(folder / name) for name in ("ca.pem", "cert.pem", "key.pem", "token")
        )
        authority.cert_pem.write_to_path(self.ca)
        certificate.cert_chain_pems[0].write_to_path(self.cert)
        certificate.private_key_pem.write_to_path(self.key)
        self.token = secrets.token_hex(16)
        Path(self.token_file).write_text(self.token + "\n")
        self.flags = ("--cert", self.cert, "--key", self.key, "--token-file", self.token_file)
        self.access = {"token": self.token, "ca": self.ca}


class Served:
    """`torch-bls serve` on a free port, from the package in `home`."""

    def __init__(self, *flags, home=ROOT):
        self.flags, self.home, self.port = flags, home, 0
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.start()

    def start(self):
        command = [sys.executable, "-m", "torch_bls", "serve", f"--port={self.port}", *self.flags]
        place = {"env": {**ENVIRONMENT, "PYTHONPATH": str(self.home)}, "cwd": self.home}
        self.process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=self._log, text=True, **place
        )
        line = self.process.stdout.readline()
        assert line.startswith("Listening on"), self.log()
        self.url = line.split()[-1]
        self.port = int(self.url.rpartition(":")[2])

    def log(self):
        self._log.seek(0)
        return self._log.read()

    def kill(self):
        self.process.kill()
        self.process.communicate()

    def restart(self):
        self.kill()
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if not self.process.stdout.closed:
            self.kill()
        self._log.close()


@contextlib.contextmanager
def running(*command, **options):
    """A process that is killed afterwards, with all its descendants."""
    options = {"env": ENVIRONMENT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    with subprocess.Popen([str(part) for part in command], text=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for child in psutil.Process(process.pid).children(recursive=True):
                    with contextlib.suppress(psutil.Error):
                        child.kill()
                process.kill()


def run(*command, timeout=200, **options):
    """The output of a command that must succeed."""
    with running(*command, **options) as process:
        output, errors = process.communicate(timeout=timeout)
    assert process.returncode == 0, errors
    return output


def python(*arguments, **options):
    return run(sys.executable, *arguments, **options)


def torchrun(*arguments, **options):
    place = ("--master-addr=127.0.0.1", f"--master-port={free_port()}")
    return python(
        "-m", "torch.distributed.run", "--nproc-per-node=2", *place, *arguments, **options
    )


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def eventually(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)


def is_gone(pid):
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
