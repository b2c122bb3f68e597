"""Python processes that start in a fraction of a second, because torch is already imported.

They are real processes, with their own arguments, environment, folder and copy of torch_bls. But
what a library reads as it is imported, such as OMP_NUM_THREADS, is as it was for the tests.
"""

import atexit
import contextlib
import functools
import json
import os
import select
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

CAN_FORK = sys.platform == "linux"  # macOS's own libraries do not survive a fork
_START_SECONDS = 120


@functools.cache
def _server():
    """The socket that takes requests. The server ends when it is closed."""
    ours, theirs = socket.socketpair()
    # Bytecode is written, or every process would compile torch_bls again.
    left_out = ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE")
    environment = {name: value for name, value in os.environ.items() if name not in left_out}
    with theirs:
        server = subprocess.Popen(
            [sys.executable, "-P", Path(__file__).with_name("fork_server.py")],
            stdin=theirs,
            stdout=subprocess.DEVNULL,
            env=environment,
            start_new_session=True,  # Ctrl-C is for the tests to act on
        )
    atexit.register(server.wait)
    atexit.register(server.kill)
    return ours


class Forked:
    """`python *arguments`, with as much of `subprocess.Popen` in text mode as the tests use.

    Its errors go to the file `stderr`, or else to a pipe. `network` names a network namespace.
    """

    def __init__(self, arguments, env, cwd=None, stderr=None, network=None):
        self.args = [str(argument) for argument in arguments]
        self.returncode = None
        self._link, their_link = socket.socketpair()
        self.stdout, their_stdout = _pipe()
        if stderr is None:
            self.stderr, their_stderr = _pipe()
        else:
            self.stderr = None
            their_stderr = os.dup(stderr.fileno())

        descriptors = [their_link.detach(), their_stdout, their_stderr]
        socket.send_fds(_server(), [b"!"], descriptors)
        for descriptor in descriptors:
            os.close(descriptor)
        request = {
            "arguments": self.args,
            "env": env,
            "cwd": os.path.abspath(cwd or "."),
            "network": network,
        }
        self._link.sendall(json.dumps(request).encode() + b"\n")
        self.pid = self._next_number(_START_SECONDS)

    def wait(self, timeout=None):
        if self.returncode is None:
            self.returncode = self._next_number(timeout)
        return self.returncode

    def poll(self):
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.wait(0)
        return self.returncode

    def communicate(self, timeout=None):
        deadline = None if timeout is None else time.monotonic() + timeout
        content = {self.stdout: b"", self.stderr: b""}
        pipes = [pipe for pipe in content if pipe is not None]
        while pipes:
            for pipe in self._readable(pipes, _seconds_until(deadline)):
                piece = os.read(pipe.fileno(), 2**16)
                content[pipe] += piece
                if not piece:
                    pipes.remove(pipe)
                    pipe.close()
        self.wait(_seconds_until(deadline))
        return content[self.stdout].decode(), content[self.stderr].decode()

    def send_signal(self, number):
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def __enter__(self):
        return self

    def __exit__(self, *exception):
        for pipe in (self.stdout, self.stderr):
            if pipe is not None:
                pipe.close()
        self.wait()
        self._link.close()

    def _next_number(self, timeout):
        """The server sends two lines: the process's id, and then its status."""
        self._readable([self._link], timeout)
        line = b""
        while not line.endswith(b"\n"):
            byte = self._link.recv(1)
            assert byte, "the fork server has died"
            line += byte
        return int(line)

    def _readable(self, files, timeout):
        ready, _, _ = select.select(files, [], [], timeout)
        if not ready:
            raise subprocess.TimeoutExpired(self.args, timeout)
        return ready


def _pipe():
    """A text file to read, and the descriptor that writes to it."""
    reading, writing = os.pipe()
    return open(reading), writing


def _seconds_until(deadline):
    return None if deadline is None else max(0, deadline - time.monotonic())
