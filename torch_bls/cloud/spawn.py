"""Worker processes on this machine."""

import contextlib
import os
import secrets
import subprocess
import sys
import tempfile
import weakref
from concurrent.futures import wait

from torch_bls import checks
from torch_bls.cloud import rpc_agent
from torch_bls.cloud.background import in_background
from torch_bls.cloud.client.connection import open_executor
from torch_bls.cloud.client.pool import WorkerPool
from torch_bls.cloud.client.retrying import DEFAULT_TIMEOUT
from torch_bls.cloud.messages import plain_text
from torch_bls.errors import CloudError

_START_SECONDS = 180.0


def spawn_cloud(
    *, transport: str | None = None, workers: int = 1, timeout: float = DEFAULT_TIMEOUT
) -> "SpawnedCloud":
    """Start workers on this machine and return their executor. Use it in a `with` block.

    They listen on loopback only, and end when the executor is closed or this process ends. Other
    users of this machine can reach an RPC worker and run code in it; an HTTP one has a token.

    Args:
        transport: "rpc" or "http". By default RPC, unless torch lacks it or this process has
            called `init_rpc` itself.
        workers: How many processes to deal the rows among.
        timeout: As for `connect`.
    """
    if transport is None:
        transport = "rpc" if rpc_agent.is_available() and not rpc_agent.is_taken() else "http"
    if checks.one_of("transport", transport, ("rpc", "http")) == "rpc":
        rpc_agent.torch_rpc()
    workers = checks.whole_number("workers", workers, minimum=1)
    return SpawnedCloud(transport, workers, checks.real_number("timeout", timeout))


class SpawnedCloud(WorkerPool):
    """The executor of spawned workers. `pids` are their process ids."""

    def __init__(self, transport: str, workers: int, timeout: float) -> None:
        with contextlib.ExitStack() as cleanup:
            children = [
                cleanup.enter_context(contextlib.closing(_Child(transport))) for _ in range(workers)
            ]
            executors = []
            for child in children:
                executor = open_executor(child.url(), child.token, None, timeout, patience=timeout)
                cleanup.enter_context(executor)
                executor.cause_of_death = child.cause_of_death
                executors.append(executor)
            self._finalizer = weakref.finalize(self, _close, cleanup.pop_all(), os.getpid())
        super().__init__(executors)
        self.pids = [child.process.pid for child in children]

    def close(self) -> None:
        self._finalizer()


def _close(cleanup: contextlib.ExitStack, owner: int) -> None:
    if os.getpid() == owner:  # a forked DataLoader worker holds a copy of the executor
        cleanup.close()


class _Child:
    def __init__(self, transport: str) -> None:
        self.token = secrets.token_urlsafe(32) if transport == "http" else None
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        # A fresh interpreter, unlike multiprocessing's, does not import the caller's script.
        self.process = subprocess.Popen(
            [
                sys.executable,
                "-P",
                "-m",
                "torch_bls.cloud.worker.child",
                transport,
                str(os.getpid()),
            ],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._errors,
            bufsize=0,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))},
            # Ctrl-C is for the parent to act on. Windows has groups in place of sessions.
            start_new_session=True,
            creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
        )
        assert self.process.stdin
        self.process.stdin.write(f"{self.token or ''}\n".encode())

    def url(self) -> str:
        lines = self.process.stdout or ()
        ready = in_background(lambda: next((x for x in lines if x.startswith(b"ready ")), b""))
        if not wait([ready], _START_SECONDS).done or not ready.result():
            problem = self.cause_of_death() or f"did not start within {_START_SECONDS:g} s."
            raise CloudError(f"The spawned worker {problem}")
        return ready.result().split()[1].decode()

    def cause_of_death(self) -> str | None:
        try:
            status = self.process.wait(0.5)
        except subprocess.TimeoutExpired:
            return None
        if status < 0:
            return (
                f"was killed by signal {-status}. If memory ran out, use fewer nodes. "
                "Call spawn_cloud() for a new one."
            )
        last_lines = []
        with contextlib.suppress(ValueError):  # closed meanwhile
            self._errors.seek(0)
            last_lines = self._errors.read().decode(errors="replace").splitlines()[-1:]
        return f"exited with status {status}. {plain_text(''.join(last_lines))}"

    def close(self) -> None:
        self.process.kill()  # it holds nothing worth saving, and may be frozen
        self.process.wait()
        for stream in (self.process.stdin, self.process.stdout, self._errors):
            if stream:
                stream.close()
