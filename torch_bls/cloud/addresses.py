"""Host names, loopback and listening sockets."""

import ipaddress
import socket

DEFAULT_PORTS = {"http": 8443, "rpc": 29600}


def is_loopback(host: str) -> bool:
    """Judged without DNS, so that a name cannot change its mind between check and use."""
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def authority(host: str, port: int) -> str:
    return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"


def format_url(scheme: str, host: str, port: int) -> str:
    return f"{scheme}://{authority(host, port)}"


def listen(host: str, port: int) -> socket.socket:
    if not 0 <= port <= 65535:
        raise ValueError(f"--port must be from 0 to 65535, not {port}.")
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise OSError(
            f"Cannot listen on {host} port {port}: {error.strerror}. "
            "Choose a free --port, and a --host that is an address of this machine."
        ) from error
    # Connections inherit this. Without it each small reply waits 40 ms for a delayed ACK.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def interface_of(address: str) -> str:
    """The name of the network interface on which an RPC agent would listen at this address."""
    import psutil

    for name, addresses in psutil.net_if_addrs().items():
        own = [e.address for e in addresses if e.family in (socket.AF_INET, socket.AF_INET6)]
        if own[:1] == [address]:
            return str(name)
        if address in own:
            raise ValueError(
                f"An RPC agent always listens on its interface's first address, which for {name} "
                f"is {own[0]} and not {address}. Pass that as --host, give {address} an interface "
                "or a label of its own, or use --transport http."
            )
    raise ValueError(
        f"No network interface has the address {address}. An RPC worker tells its clients where "
        "to connect, so --host must be the one address by which they reach this machine."
    )
