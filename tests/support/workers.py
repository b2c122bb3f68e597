"""Real processes on loopback.

A fresh interpreter takes seconds to import torch. So use `forked` and `running_forked`, and keep
`python` and `running` for tests of the start itself, and for other programs.
"""

import contextlib
import importlib.util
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

from tests.support.forks import CAN_FORK, Forked
from torch_bls.cloud import rpc_agent

ROOT = Path(__file__).parents[2]
# Without bytecode, every process would compile torch_bls again.
_LEFT_OUT = ("TORCH_BLS_TOKEN", "PYTHONDONTWRITEBYTECODE")
BARE_ENVIRONMENT = {
    **{k: v for k, v in os.environ.items() if k not in _LEFT_OUT and "IFNAME" not in k},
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
    """`torch-bls serve` on a free port, from the package in `home`.

    It is forked, unless `fresh` asks for an interpreter of its own.
    """

    def __init__(self, *flags, home=ROOT, fresh=False):
        self.flags = flags
        self.home = home
        self.port = 0
        self._fresh = fresh
        self._log = tempfile.TemporaryFile("a+")  # noqa: SIM115
        self.start()

    def start(self):
        arguments = ["-m", "torch_bls", "serve", f"--port={self.port}", *self.flags]
        env = {**ENVIRONMENT, "PYTHONPATH": str(self.home)}
        self.process = _start_python(arguments, env, self.home, self._log, self._fresh)
        line = self.process.stdout.readline()
        assert line.startswith("Listening on"), self.log()
        self.url = line.split()[-1]
        self.port = int(self.url.rpartition(":")[2])

    def log(self):
        self._log.seek(0)
        return self._log.read()

    def kill(self):
        with self.process:
            self.process.kill()

    def restart(self):
        self.kill()
        self.start()

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        if not self.process.stdout.closed:
            self.kill()
        self._log.close()


def _start_python(arguments, env, cwd, stderr=None, fresh=False):
    if CAN_FORK and not fresh:
        return Forked(arguments, env, cwd, stderr)
    command = [sys.executable, *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": stderr or subprocess.PIPE}
    return subprocess.Popen(command, env=env, cwd=cwd, text=True, **pipes)


@contextlib.contextmanager
def _killed_afterwards(process):
    with process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for child in _descendants(process.pid):
                    with contextlib.suppress(psutil.Error):
                        child.kill()
                process.kill()


def _descendants(pid):
    try:
        return psutil.Process(pid).children(recursive=True)
    except psutil.NoSuchProcess:
        return []


def _output_of(process, timeout):
    output, errors = process.communicate(timeout=timeout)
    assert process.returncode == 0, errors
    return output


def running(*command, **options):
    """A process for a `with` block. It is killed afterwards, with all its descendants."""
    options = {"env": ENVIRONMENT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options}
    process = subprocess.Popen([str(part) for part in command], text=True, **options)
    return _killed_afterwards(process)


def running_forked(*arguments, env=ENVIRONMENT, cwd=None):
    """As `running`, for Python's arguments: a script, `-c code` or `-m module`, and its own."""
    return _killed_afterwards(_start_python(arguments, env, cwd))


def run(*command, timeout=200, **options):
    """The output of a command that must succeed."""
    with running(*command, **options) as process:
        return _output_of(process, timeout)


def python(*arguments, **options):
    """The output of a fresh interpreter, which must succeed."""
    return run(sys.executable, *arguments, **options)


def forked(*arguments, timeout=200, **options):
    """The output of a forked interpreter, which must succeed."""
    with running_forked(*arguments, **options) as process:
        return _output_of(process, timeout)


def forked_on(host, *arguments, env, cwd, timeout=200):
    """As `forked`, on one of the hosts of `hosts.py`."""
    network = host[-1]
    with _killed_afterwards(Forked(arguments, env, cwd, network=network)) as process:
        return _output_of(process, timeout)


def torchrun(script, *arguments, **options):
    """The output of two ranks of a script, or of `-m module`. The real launcher forks them."""
    if script == "-m":
        module, *arguments = arguments
        script = importlib.util.find_spec(module).origin
    flags = ["--nproc-per-node=2", "--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    if CAN_FORK:
        flags += ["--run-path", "--start-method=fork"]
    return forked("-m", "torch.distributed.run", *flags, script, *arguments, **options)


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
