"""The bandwidth at which outsourcing is as quick as a local fit, predicted and then tried.

The client has one core, and the worker the others. This needs root, for network namespaces.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

from benchmarks.support.output import header, row
from tests.support.hosts import two_hosts
from tests.support.workers import Credentials, run, running

PROGRAM = (sys.executable, "-m", "torch_bls")
WORKER = "10.0.0.2"


def main() -> None:
    first, *others = sorted(os.sched_getaffinity(0))
    with tempfile.TemporaryDirectory() as folder, two_hosts() as (client, worker):
        tls = Credentials(Path(folder), WORKER)

        def train(*flags: str) -> tuple[float, int]:
            command = (*client, "taskset", "-c", first, *PROGRAM, "train", "--seed=0", "--json")
            result = json.loads(run(*command, *flags, timeout=900))
            return result["seconds"], result["report"]["bytes_sent"]

        cloud = (f"--cloud=https://{WORKER}:8443", "--ca", tls.ca, "--token-file", tls.token_file)
        serve = ("taskset", "-c", ",".join(map(str, others)), *PROGRAM, "serve", "--host", WORKER)
        with running(*worker, *serve, *tls.flags) as server:
            assert server.stdout.readline().startswith("Listening")
            (local, _), (unlimited, upload) = train(), train(*cloud)
            header("Link", "Fit", "Upload alone")
            row("Local fit", f"{local:.0f} s", "")
            row("No limit", f"{unlimited:.0f} s", "")
            for factor in (4, 1, 0.5):
                bits = round(factor * 8 * upload / local)
                limit = f"tc qdisc replace dev eth0 root tbf rate {bits} burst 1mb latency 50ms"
                run(*client, *limit.split())
                seconds, _ = train(*cloud)
                row(f"{bits / 1e6:.0f} Mbit/s", f"{seconds:.0f} s", f"{8 * upload / bits:.0f} s")


if __name__ == "__main__":
    main()
