"""Run this Flower app on one machine, with a SuperLink and three SuperNodes.

Flower pins its own dependencies, so give it an environment of its own, with torch_bls in it too.
"""

import os
import socket
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path

import numpy as np
import psutil
from sklearn.datasets import load_digits

import torch_bls
from torch_bls import fleet

CLASSES_OF_SITES = [(0, 1, 2), (3, 4, 5), (6, 7, 8, 9)]
PUBLIC, PRIVATE, TEST = slice(100), slice(100, 1400), slice(1400, None)
SECONDS = 600


def write_folders(root, x, y):
    """What each party would have on a machine of its own."""
    owner = root / "owner"
    sites = [root / f"site{number}" for number in range(len(CLASSES_OF_SITES))]
    for folder in (owner, *sites):
        (folder / "roster").mkdir(parents=True)
    for site, classes in zip(sites, CLASSES_OF_SITES, strict=True):
        is_own = np.isin(y[PRIVATE], classes)
        np.savez(site / "rows.npz", x=x[PRIVATE][is_own], y=y[PRIVATE][is_own])
        key = fleet.Key.generate()
        key.save(site / "site.key")
        for folder in (owner, *sites):
            key.public.save(folder / "roster" / f"{site.name}.pub")
    model = torch_bls.fit((x[PUBLIC], y[PUBLIC]), enhancement_nodes=500, seed=0, progress=False)
    model.save(owner / "public.safetensors")
    return owner, sites


def environment(home):
    """With nothing that would reach beyond this machine."""
    return os.environ | {
        "PATH": os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]]),
        "FLWR_HOME": str(home / "flower"),
        "FLWR_TELEMETRY_ENABLED": "0",
        "FLWR_DISABLE_UPDATE_CHECK": "1",
        "FLWR_DISABLE_RUNTIME_DEPENDENCY_INSTALLATION": "1",
        "no_proxy": "127.0.0.1",
    }


def free_ports(count):
    with ExitStack() as stack:
        servers = [
            stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)
        ]
        return [server.getsockname()[1] for server in servers]


@contextmanager
def running(home, *command):
    log = home / "log"
    with log.open("w") as file:
        process = psutil.Popen(
            list(map(str, command)), env=environment(home), stdout=file, stderr=file
        )
    try:
        yield
    except BaseException:
        print(log.read_text(), file=sys.stderr)
        raise
    finally:
        family = [process]
        with suppress(psutil.NoSuchProcess):
            family += process.children(recursive=True)
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        process.wait()


def wait_for(port):
    for _ in range(600):
        with (
            suppress(ConnectionRefusedError),
            closing(socket.create_connection(("127.0.0.1", port))),
        ):
            return
        time.sleep(0.1)
    raise TimeoutError("The SuperLink did not start.")


def run_round(owner, sites):
    port, *site_ports = free_ports(1 + len(sites))
    (owner / "flower").mkdir()
    connection = f'[superlink.loopback]\naddress = "127.0.0.1:{port}"\ninsecure = true\n'
    (owner / "flower" / "config.toml").write_text(
        f'[superlink]\ndefault = "loopback"\n{connection}'
    )
    plain = ("--insecure", "--host", "127.0.0.1", "--port")
    with ExitStack() as stack:
        stack.enter_context(running(owner, "flower-superlink", *plain, port))
        wait_for(port)
        for site, site_port in zip(sites, site_ports, strict=True):
            flags = ("--superlink", f"127.0.0.1:{port}", "--node-config", f"folder='{site}'")
            stack.enter_context(running(site, "flower-supernode", *plain, site_port, *flags))
        flags = ("--stream", "--run-config", f"folder='{owner}'")
        command = ["flwr", "run", Path(__file__).parent, "loopback", *flags]
        subprocess.run(command, env=environment(owner), check=True, timeout=SECONDS)
        if not (owner / "fleet.safetensors").exists():
            raise RuntimeError("The round failed. Flower's logs say why.")


def main():
    digits = load_digits()
    x, y = digits.images.astype("f4"), digits.target
    with tempfile.TemporaryDirectory() as root:
        owner, sites = write_folders(Path(root), x, y)
        run_round(owner, sites)
        for name in ("public", "fleet"):
            predicted = torch_bls.load(owner / f"{name}.safetensors").predict(x[TEST]).numpy()
            print(f"The {name} model: accuracy {(predicted == y[TEST]).mean():.1%}")


if __name__ == "__main__":
    main()
