"""A message as a safetensors body, with the op and parameters in its metadata. No pickle."""

import json
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

from torch_bls.cloud.messages import Message, plain_text

CONTENT_TYPE = "application/x-safetensors"
MAX_HEADER_BYTES = 65_536

_DTYPES = {
    torch.float32: "F32",
    torch.float64: "F64",
    torch.int8: "I8",
    torch.int16: "I16",
    torch.int32: "I32",
}
_STORED_AS = {"F32": "<f4", "F64": "<f8", "I8": "i1", "I16": "<i2", "I32": "<i4"}
_PIECE_BYTES = 2**20
_DEEPEST = 32


class MalformedMessage(ValueError):
    pass


class CutShort(MalformedMessage):
    """The bytes end before the message that they begin."""


def encode(message: Message) -> tuple[int, Iterator[memoryview]]:
    """The body's length, and its pieces.

    The pieces point into the tensors; `safetensors.torch.save` would copy each chunk twice, which
    a small client has no room for.
    """
    header: dict[str, Any] = {
        "__metadata__": {"op": message.op, "params": json.dumps(message.params)}
    }
    buffers, offset = [], 0
    # Widest first keeps every tensor aligned.
    for name, tensor in sorted(message.tensors.items(), key=lambda item: -item[1].element_size()):
        if tensor.dtype not in _DTYPES:
            raise TypeError(f"Messages cannot carry {tensor.dtype}, as {name!r} is.")
        header[name] = {
            "dtype": _DTYPES[tensor.dtype],
            "shape": list(tensor.shape),
            "data_offsets": [offset, offset + tensor.nbytes],
        }
        offset += tensor.nbytes
        if tensor.numel():
            values = tensor.detach().cpu().contiguous().view(-1).numpy()
            buffers.append(values.astype(values.dtype.newbyteorder("<"), copy=False).data.cast("B"))
    text = json.dumps(header).encode()
    text += b" " * (-len(text) % 8)
    buffers.insert(0, memoryview(struct.pack("<Q", len(text)) + text))
    pieces = (
        buffer[start : start + _PIECE_BYTES]
        for buffer in buffers
        for start in range(0, len(buffer), _PIECE_BYTES)
    )
    return 8 + len(text) + offset, pieces


def decode(body: bytes | memoryview) -> Message:
    """Parse untrusted bytes. Whatever is wrong with them raises MalformedMessage.

    The tensors point into a writable body. `safetensors.torch.load` takes only `bytes` and copies
    them, which cost a worker more time than TLS did.
    """
    try:
        if len(body) < 8:
            raise EOFError("it ends before its header")
        (length,) = struct.unpack_from("<Q", body)
        if length > MAX_HEADER_BYTES:
            raise ValueError("the header is too long")
        if length > len(body) - 8:
            raise EOFError("it ends within its header")
        header = json.loads(str(body[8 : 8 + length], "utf-8"))
        metadata = header.pop("__metadata__")
        op, params = metadata["op"], json.loads(metadata["params"])
        if not isinstance(op, str) or not isinstance(params, dict):
            raise ValueError("op must be a string and params an object")
        if _is_deeper(params, _DEEPEST):
            raise ValueError("params are nested too deeply")
        return Message(op, params, _tensors(header, memoryview(body)[8 + length :]))
    except Exception as error:
        kind = CutShort if isinstance(error, EOFError) else MalformedMessage
        raise kind(f"not a torch_bls message ({plain_text(error, 120)})") from error


def _is_deeper(value: Any, depth: int) -> bool:
    """Nesting that only just parses would overflow the stack wherever it is next printed."""
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_is_deeper(item, depth - 1) for item in items)


def _tensors(header: dict[str, Any], data: memoryview) -> dict[str, torch.Tensor]:
    tensors, position = {}, 0
    for name, entry in sorted(header.items(), key=lambda item: item[1]["data_offsets"]):
        (start, stop), shape = entry["data_offsets"], entry["shape"]
        if entry["dtype"] not in _STORED_AS:
            raise ValueError(f"tensors must be one of {', '.join(_STORED_AS)}")
        if start != position or stop < start or any(n < 0 for n in shape):
            raise ValueError("a tensor's place or shape is wrong")
        if stop > len(data):
            raise EOFError("it ends within a tensor")
        values = np.frombuffer(data[start:stop], _STORED_AS[entry["dtype"]]).reshape(shape)
        native = np.require(values, values.dtype.newbyteorder("="), ["ALIGNED", "WRITEABLE"])
        tensors[name], position = torch.from_numpy(native), stop
    if position != len(data):
        raise ValueError("the tensors do not fill the body")
    return tensors
