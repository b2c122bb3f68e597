"""What the model file and the summary file share: safetensors with a version and a checksum."""

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from torch_bls.arrays import raw_bytes
from torch_bls.files import replacing

# What opening raises if the bytes are not safetensors.
UNREADABLE = (safetensors.SafetensorError, RuntimeError, TypeError, OverflowError)
# What rebuilding raises if the contents are damaged.
FAULTS = (
    LookupError,
    TypeError,
    ValueError,
    RuntimeError,
    AttributeError,
    ArithmeticError,
    AssertionError,
)


@dataclass(frozen=True)
class Container:
    format_name: str
    version: int  # that is written, and the newest that is read
    otherwise: str  # ends the error for another kind of safetensors file

    def write(self, path: Path, record: dict[str, Any], tensors: dict[str, Tensor]) -> None:
        metadata = self._metadata(record, tensors)
        with replacing(path) as temporary:
            try:
                safetensors.torch.save_file(tensors, temporary, metadata)
            except safetensors.SafetensorError as error:
                raise OSError(f"Cannot write {path}: {error}") from error

    def read(self, path: Path) -> tuple[dict[str, str], dict[str, Tensor]]:
        """The metadata and the tensors. The caller compares the checksum."""
        with safetensors.safe_open(os.fspath(path), "pt") as file:
            metadata = file.metadata() or {}
            self._require_format(path, metadata)
            # Copies, so that no mapping keeps the file from being replaced, as it would on Windows.
            return metadata, {name: file.get_tensor(name).clone() for name in file.keys()}  # noqa: SIM118

    def to_bytes(self, record: dict[str, Any], tensors: dict[str, Tensor]) -> bytes:
        return safetensors.torch.save(tensors, self._metadata(record, tensors))

    def from_bytes(self, content: bytes, name: str) -> tuple[dict[str, str], dict[str, Tensor]]:
        """As `read`."""
        tensors = safetensors.torch.load(content)
        # safetensors has checked the header by now, but gives the metadata only of a file.
        header_bytes = int.from_bytes(content[:8], "little")
        metadata = json.loads(content[8 : 8 + header_bytes]).get("__metadata__") or {}
        self._require_format(name, metadata)
        return metadata, tensors

    def _metadata(self, record: dict[str, Any], tensors: dict[str, Tensor]) -> dict[str, str]:
        metadata = {
            "format": self.format_name,
            "version": str(self.version),
            "record": json.dumps(record),
        }
        metadata["sha256"] = checksum(metadata, tensors)
        return metadata

    def _require_format(self, path: Path | str, metadata: dict[str, str]) -> None:
        version = metadata.get("version", "")
        is_version = version.isdecimal() and len(version) < 9
        if metadata.get("format") != self.format_name or not is_version:
            raise ValueError(f"{path} is a safetensors file, but {self.otherwise}")
        if int(version) > self.version:
            raise ValueError(
                f"{path} has format version {version}, newer than the {self.version} that this "
                "release reads. Upgrade torch_bls."
            )


def checksum(metadata: Mapping[str, str], tensors: Mapping[str, Tensor]) -> str:
    """Against damage, not against forgery: whoever can change the file can change this too."""
    names = sorted(tensors)
    index = [[name, str(tensors[name].dtype), list(tensors[name].shape)] for name in names]
    digest = hashlib.sha256(json.dumps([metadata["version"], metadata["record"], index]).encode())
    for name in names:
        digest.update(raw_bytes(tensors[name]))
    return digest.hexdigest()
