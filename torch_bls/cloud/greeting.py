"""The one line by which a served RPC worker says where its agent listens."""

import ipaddress
import json
import re

from torch_bls.cloud.messages import WIRE_VERSION, plain_text, require_version

MAX_BYTES = 1024

_AGENT_ADDRESS = re.compile(r"uv://(\[[0-9A-Za-z:.%_-]+\]|[0-9.]+):[0-9]{1,5}")


def encode(address: str) -> bytes:
    return json.dumps({"version": WIRE_VERSION, "address": address}).encode() + b"\n"


def decode(line: bytes) -> str:
    """The address. ValueError for anything else, or CloudError for another version."""
    try:
        greeting = json.loads(line[:MAX_BYTES])
        version, address = greeting["version"], greeting["address"]
    except (ValueError, KeyError, TypeError, RecursionError) as error:
        raise ValueError(plain_text(error, 120)) from error
    require_version(version)
    # TensorPipe's own parser can abort the process.
    if not isinstance(address, str) or not _AGENT_ADDRESS.fullmatch(address):
        raise ValueError("it names no agent")
    host, _, port = address.removeprefix("uv://").rpartition(":")
    ipaddress.ip_address(host.strip("[]"))
    if not 0 < int(port) < 65536:
        raise ValueError("it names no port")
    return address
