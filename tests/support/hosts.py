"""Hosts of our own: network namespaces, which reach each other and nothing else."""

import contextlib
import secrets
import shutil
import subprocess

from tests.support.workers import run


def can_make_hosts():
    probe = ["unshare", "--net", "ip", "link", "add", "type", "veth"]
    if not all(map(shutil.which, ("ip", "unshare"))):
        return False
    return subprocess.run(probe, capture_output=True).returncode == 0


@contextlib.contextmanager
def host():
    """The prefix that runs a command on a new host, which has only loopback."""
    name = f"bls-{secrets.token_hex(4)}"
    run("ip", "netns", "add", name)
    try:
        run("ip", "-n", name, "link", "set", "lo", "up")
        yield ("ip", "netns", "exec", name)
    finally:
        run("ip", "netns", "delete", name)


@contextlib.contextmanager
def two_hosts():
    """The prefixes of 10.0.0.1 and 10.0.0.2, joined by a veth pair whose ends are called eth0."""
    with host() as first, host() as second:
        run(*first, *f"ip link add eth0 type veth peer name eth0 netns {second[-1]}".split())
        for number, place in enumerate((first, second), 1):
            run(*place, *f"ip address add 10.0.0.{number}/24 dev eth0".split())
            run(*place, "ip", "link", "set", "eth0", "up")
        yield first, second
