"""What crosses between client and worker, and the interface of everything that carries it."""

import json
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, Self

from torch import Tensor

from torch_bls.errors import CloudError

WIRE_VERSION = 1
HEARTBEAT_SECONDS = 3.0
RPC_ENTRY = "torch_bls.cloud.rpc_server:receive"  # the name by which every release calls a worker


@dataclass
class Message:
    """A request or a reply: an operation, its JSON parameters and its tensors."""

    op: str
    params: dict[str, Any] = field(default_factory=dict)
    tensors: dict[str, Tensor] = field(default_factory=dict)


class Executor(ABC):
    """Carries messages to a worker. `call` is also used from background threads."""

    @abstractmethod
    def call(self, request: Message) -> Message:
        """The worker's reply, whose op is "ok" or "error". CloudError if there is none."""

    def close(self) -> None:  # noqa: B027
        """Release the connection. Closing twice is harmless."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Refusal(Exception):
    """Why the worker will not carry out a request. It travels as an "error" reply."""

    def __init__(self, code: str, text: str, retry_after: int | None = None) -> None:
        super().__init__(text)
        self.code, self.retry_after = code, retry_after

    def reply(self) -> Message:
        later = {} if self.retry_after is None else {"retry_after": self.retry_after}
        return Message("error", {"code": self.code, "text": str(self), **later})


def size_of(message: Message) -> int:
    """Bytes of content, without any transport's framing."""
    content = len(message.op) + len(json.dumps(message.params))
    tensors = (value for value in message.tensors.values() if isinstance(value, Tensor))
    return content + sum(tensor.numel() * tensor.element_size() for tensor in tensors)


def plain_text(value: object, limit: int = 400) -> str:
    """A peer's words made safe for a terminal or a log: short, printable ASCII, one line."""
    text = str(value)
    shown = "".join(letter if " " <= letter <= "~" else "?" for letter in text[:limit])
    return shown + ("..." if len(text) > limit else "")


def hello() -> Message:
    return Message("hello", {"version": WIRE_VERSION})


def version_mismatch(client: object, worker: object) -> str:
    return (
        f"The client speaks wire version {plain_text(client, 20)} and the worker "
        f"{plain_text(worker, 20)}. Install the same release of torch_bls on both."
    )


def require_version(worker_version: object) -> None:
    if worker_version != WIRE_VERSION:
        raise CloudError(version_mismatch(WIRE_VERSION, worker_version))


def refusal_text(reply: Message) -> str:
    words = reply.params.get("text", f"it replied {plain_text(reply.op, 40)!r}")
    return f"The worker refused the request: {plain_text(words)}"
