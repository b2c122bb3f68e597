"""One fit through nginx between network namespaces: undisturbed, over a link that is cut, and with
a worker that is replaced. This needs root, nginx and iproute2."""

import argparse
import json
import sys
import tempfile
import time
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import torch_bls
from benchmarks.support.data import mnist
from benchmarks.support.output import header, row
from tests.support.hosts import two_hosts
from tests.support.network import NGINX
from tests.support.workers import Credentials, eventually, run, running

PROGRAM = (sys.executable, "-m", "torch_bls")
ADDRESS = "10.0.0.2"
SLOW_LINK = "tc qdisc add dev eth0 root tbf rate 50mbit burst 64kb latency 50ms"


def fit_with(fault: str, seconds: float, data: Path, *flags: str) -> dict:
    """The fault comes once two chunks have arrived."""
    with tempfile.TemporaryDirectory() as name, two_hosts() as (client, host), ExitStack() as stack:
        tls, log = Credentials(folder := Path(name), ADDRESS), folder / "log"
        places = {"folder": folder, "port": 443, "worker": "http://127.0.0.1:8443", **vars(tls)}
        config = NGINX.format(**places).replace("listen 127.0.0.1", f"listen {ADDRESS}")
        (folder / "nginx.conf").write_text(config)

        def start_worker():
            serve = (*PROGRAM, "serve", "--verbose", "--token-file", tls.token_file)
            worker = stack.enter_context(
                running(*host, *serve, stderr=stack.enter_context(log.open("a")))
            )
            assert worker.stdout.readline().startswith("Listening")
            return worker

        def bytes_sent() -> int:
            return int(run(*client, "cat", "/sys/class/net/eth0/statistics/tx_bytes"))

        stack.enter_context(running(*host, "nginx", "-c", folder / "nginx.conf", "-p", folder))
        worker = start_worker()
        run(*client, *SLOW_LINK.split())
        cloud = (
            f"--cloud=https://{ADDRESS}/stripped",
            "--ca",
            tls.ca,
            "--token-file",
            tls.token_file,
        )
        train = (
            *PROGRAM,
            "train",
            "--dataset",
            data,
            "--seed=0",
            "--json",
            "--save",
            folder / "model",
        )
        with running(*client, *train, *cloud, *flags) as process:
            eventually(lambda: log.read_text().count("accumulate took") >= 2, 120)
            if fault == "cut":
                run(*host, "ip", "link", "set", "eth0", "down")
                time.sleep(seconds)
                assert process.poll() is None, "the fit was over before the link was cut"
                run(*host, "ip", "link", "set", "eth0", "up")
            elif fault == "replaced":
                worker.kill(), worker.wait()
                start_worker()
            output, errors = process.communicate(timeout=900)
        assert process.returncode == 0, errors
        return {
            **json.loads(output),
            "sent": bytes_sent(),
            "model": torch_bls.load(folder / "model"),
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=90, help="for which the link is cut")
    seconds, data, first = parser.parse_args().seconds, mnist().head(30_000), None
    flags = ("--feature-nodes=100", "--enhancement-nodes=1000", "--wire-bits=16")
    header("Fault", "Elapsed", "On the link", "Chunks sent twice", "Predictions changed")
    with tempfile.TemporaryDirectory() as folder:
        np.savez(path := Path(folder, "data.npz"), x=data.x, y=data.y)
        for fault in ("none", "cut", "replaced"):
            result = fit_with(fault, seconds, path, *flags)
            first = first or result
            extra = (result["sent"] - first["sent"]) / (4096 * 2 * result["report"]["columns"])
            changed = result["model"].predict(data.test_x) != first["model"].predict(data.test_x)
            row(
                fault,
                f"{result['seconds']:.0f} s",
                f"{result['sent'] / 1e6:.0f} MB",
                f"{extra:.1f}",
                int(changed.sum()),
            )


if __name__ == "__main__":
    main()
