"""Run a worker for other machines' OutsourcedRidgeSolver, until SIGTERM or Ctrl-C."""

import argparse
import logging

from torch_bls import checks
from torch_bls.cli.arguments import usable_device
from torch_bls.cloud.addresses import DEFAULT_PORTS
from torch_bls.cloud.tokens import TOKEN_VARIABLE, read_token
from torch_bls.cloud.worker.clients import Clients
from torch_bls.cloud.worker.devices import warm_up
from torch_bls.cloud.worker.limits import Limits, default_memory_bytes
from torch_bls.cloud.worker.server import DRAIN_SECONDS, serve


def add_arguments(parser: argparse.ArgumentParser) -> None:
    ports = ", ".join(f"{port} for {name}" for name, port in DEFAULT_PORTS.items())
    add = parser.add_argument
    add(
        "--transport",
        choices=list(DEFAULT_PORTS),
        default="http",
        help="default: http, which with --cert is HTTPS",
    )
    add("--host", default="127.0.0.1", help="the address to listen on (default: %(default)s)")
    add("--port", type=int, help=f"default: {ports}; 0 picks a free one")
    add("--device", default="cpu", help="where to solve, such as cuda (default: cpu)")
    add("--verbose", action="store_true", help="log every request")

    add = parser.add_argument_group("beyond loopback").add_argument
    add("--cert", metavar="PEM", help="the TLS certificate, with its chain")
    add("--key", metavar="PEM", help="its private key")
    add(
        "--token-file",
        metavar="FILE",
        help=f"one token, or a name:token line for each client (default: ${TOKEN_VARIABLE})",
    )
    add(
        "--behind-tls-proxy",
        action="store_true",
        help="accept plain HTTP, with its tokens in the clear, from a proxy that ends the TLS",
    )
    add(
        "--trusted-network",
        action="store_true",
        help="for RPC: accept that whoever can reach the worker can run code on it",
    )

    add = parser.add_argument_group("limits").add_argument
    for flag, default, meaning in (
        ("--max-columns", Limits.max_columns, "of a job"),
        ("--max-jobs", Limits.max_jobs, "at a time"),
        ("--max-message-mb", Limits.max_message_bytes / 1e6, "of one request"),
        ("--idle-seconds", Limits.idle_seconds, "after which an unused job is dropped"),
        ("--drain-seconds", DRAIN_SECONDS, "that running jobs get to finish after SIGTERM"),
    ):
        meaning += " (default: %(default).0f)"
        add(flag, type=type(default), metavar="N", default=default, help=meaning)
    meaning = "for all jobs and messages (default: 85%% of what is available)"
    add("--max-memory-gb", type=float, metavar="N", help=meaning)
    meaning = "for each client (default: an even share, but always one job)"
    add("--client-jobs", type=int, metavar="N", help=meaning)
    add("--client-memory-gb", type=float, metavar="N", help=meaning)


def run(arguments: argparse.Namespace) -> None:
    device, transport = usable_device(arguments.device), arguments.transport
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(levelname)s %(message)s")
    logging.getLogger("torch_bls").setLevel(logging.DEBUG if arguments.verbose else logging.INFO)
    warm_up(device)  # before the free memory is measured
    limits = Limits(
        max_columns=arguments.max_columns,
        max_jobs=arguments.max_jobs,
        max_message_bytes=round(
            1e6 * checks.real_number("--max-message-mb", arguments.max_message_mb)
        ),
        max_memory_bytes=_bytes("--max-memory-gb", arguments.max_memory_gb)
        or default_memory_bytes(device),
        client_jobs=arguments.client_jobs,
        client_memory_bytes=_bytes("--client-memory-gb", arguments.client_memory_gb),
        idle_seconds=arguments.idle_seconds,
    )
    token = read_token(None) if transport == "http" and not arguments.token_file else None
    serve(
        transport,
        arguments.host,
        DEFAULT_PORTS[transport] if arguments.port is None else arguments.port,
        announce=lambda url: print(f"Listening on {url}", flush=True),
        limits=limits,
        device=device,
        clients=Clients(token, arguments.token_file),
        behind_tls_proxy=arguments.behind_tls_proxy,
        drain_seconds=checks.real_number(
            "--drain-seconds", arguments.drain_seconds, allow_zero=True
        ),
        cert=arguments.cert,
        key=arguments.key,
        trusted_network=arguments.trusted_network,
    )


def _bytes(flag: str, gigabytes: float | None) -> int | None:
    return None if gigabytes is None else max(1, round(1e9 * checks.real_number(flag, gigabytes)))
