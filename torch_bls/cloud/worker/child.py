"""The process that `spawn_cloud` starts: a worker on loopback that ends with its parent."""

import logging
import os
import sys
import threading
import time

from torch_bls.cloud.worker.clients import Clients
from torch_bls.cloud.worker.limits import Limits
from torch_bls.cloud.worker.server import serve


def main() -> None:
    transport, parent = sys.argv[1], int(sys.argv[2])
    token = sys.stdin.readline().strip()
    threading.Thread(target=_exit_when_pipe_closes, daemon=True).start()
    if os.name == "posix":
        # A process that the parent forked holds the pipe open after the parent's death.
        threading.Thread(target=_exit_when_orphaned, args=(parent,), daemon=True).start()
    if transport == "http" and not token:
        return  # the parent died before it sent one
    logging.basicConfig(level=logging.WARNING)
    serve(
        transport,
        "127.0.0.1",
        0,
        announce=_announce,
        limits=Limits(),
        clients=Clients(token or None),
        drain_seconds=0,
    )


def _announce(url: str) -> None:
    os.write(sys.stdout.fileno(), f"\nready {url}\n".encode())


def _exit_when_pipe_closes() -> None:
    os.read(sys.stdin.fileno(), 1)
    os._exit(0)


def _exit_when_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.2)
    os._exit(0)


if __name__ == "__main__":
    main()
