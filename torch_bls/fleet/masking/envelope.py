"""The framing that every file of a fleet has. docs/fleet.md gives the formats."""

import os
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from cryptography.hazmat.primitives import hashes

from torch_bls.files import replacing
from torch_bls.fleet.masking.errors import FleetError

Bytes = bytes | bytearray | memoryview

DIGEST_BYTES = 32

_VERSION = 1
_FIRST_LINE = re.compile(rb"torch_bls fleet ([a-z ]{1,20}) ([1-9][0-9]{0,5})\n")
_FIRST_LINE_BYTES = 64  # at most
_LENGTH_BYTES = 8


def sha256(*parts: Bytes) -> bytes:
    digest = hashes.Hash(hashes.SHA256())
    for part in parts:
        digest.update(part)
    return digest.finalize()


def checked_bytes(content: object) -> Bytes:
    if not isinstance(content, Bytes):
        raise TypeError(f"from_bytes takes bytes, not a {type(content).__name__}. Files take load.")
    return content


def kind_in(content: Bytes) -> str | None:
    """What the first line says that these bytes are."""
    found = _FIRST_LINE.match(bytes(content[:_FIRST_LINE_BYTES]))
    return None if found is None else found[1].decode()


def kind_of(path: Path) -> str | None:
    with path.expanduser().open("rb") as file:
        return kind_in(file.read(_FIRST_LINE_BYTES))


@dataclass(frozen=True)
class Size:
    """Of a field: a whole number of items."""

    item_bytes: int
    fewest: int = 1
    most: int = 1

    def allows(self, length: int) -> bool:
        items, rest = divmod(length, self.item_bytes)
        return not rest and self.fewest <= items <= self.most


@dataclass(frozen=True)
class Envelope:
    """A line with the kind and the version, and then each field after its length."""

    kind: str
    sizes: tuple[Size, ...]
    has_checksum: bool = False  # as one more field; a signature makes it needless

    @property
    def most_bytes(self) -> int:
        return _FIRST_LINE_BYTES + sum(
            _LENGTH_BYTES + size.most * size.item_bytes for size in self._all_sizes
        )

    def packed(self, fields: Sequence[Bytes]) -> bytes:
        parts: list[Bytes] = [f"torch_bls fleet {self.kind} {_VERSION}\n".encode()]
        for field in fields:
            parts += [len(field).to_bytes(_LENGTH_BYTES, "little"), field]
        if self.has_checksum:
            checksum = sha256(*parts)
            parts += [len(checksum).to_bytes(_LENGTH_BYTES, "little"), checksum]
        return b"".join(parts)

    def unpacked(self, content: Bytes) -> list[bytes]:
        view = memoryview(content)
        start = self._end_of_first_line(view)
        fields = []
        for size in self._all_sizes:
            length = int.from_bytes(view[start : start + _LENGTH_BYTES], "little")
            start += _LENGTH_BYTES
            if start + length > len(view):
                raise self.damage("it is cut short")
            if not size.allows(length):
                raise self.damage("a field has a size that it cannot have")
            fields.append(bytes(view[start : start + length]))
            start += length
        if start != len(view):
            raise self.damage("it has bytes after its end")
        if self.has_checksum and fields.pop() != sha256(view[: -_LENGTH_BYTES - DIGEST_BYTES]):
            raise self.damage("its checksum is wrong")
        return fields

    def read(self, path: Path) -> bytes:
        with path.open("rb") as file:
            start = file.read(_FIRST_LINE_BYTES)
            self._end_of_first_line(memoryview(start))
            size = os.fstat(file.fileno()).st_size
            if size > self.most_bytes:
                raise self.damage(f"it has {size:,} bytes, over the limit of {self.most_bytes:,}")
            file.seek(0)
            return file.read(size)

    def damage(self, reason: str) -> FleetError:
        return FleetError(f"This {self.kind} is damaged: {reason}. Get a new copy.")

    @property
    def _all_sizes(self) -> tuple[Size, ...]:
        return (*self.sizes, Size(DIGEST_BYTES)) if self.has_checksum else self.sizes

    def _end_of_first_line(self, view: memoryview) -> int:
        found = _FIRST_LINE.match(bytes(view[:_FIRST_LINE_BYTES]))
        if found is None:
            raise FleetError(f"This is no {self.kind}: it is damaged, or no file of a fleet.")
        kind = found[1].decode()
        version = int(found[2])
        if kind != self.kind:
            raise FleetError(f"This is a {kind}, where a {self.kind} is needed.")
        if version > _VERSION:
            raise FleetError(
                f"This {kind} has format version {version}, newer than the {_VERSION} that this "
                "release reads. Upgrade torch_bls."
            )
        return found.end()


class Message(ABC):
    """What can be bytes or a file."""

    _ENVELOPE: ClassVar[Envelope]

    @abstractmethod
    def _fields(self) -> Sequence[Bytes]: ...

    @classmethod
    @abstractmethod
    def _of_fields(cls, fields: list[bytes]) -> Self: ...

    def to_bytes(self) -> bytes:
        """Those of its file."""
        return self._ENVELOPE.packed(self._fields())

    @classmethod
    def from_bytes(cls, content: Bytes) -> Self:
        """Read what `to_bytes` gave. No code in it is run."""
        return cls._of_fields(cls._ENVELOPE.unpacked(checked_bytes(content)))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically."""
        with replacing(Path(path)) as temporary:
            temporary.write_bytes(self.to_bytes())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file written by `save`. No code in it is run."""
        try:
            return cls.from_bytes(cls._ENVELOPE.read(Path(path).expanduser()))
        except FleetError as error:
            raise FleetError(f"{path}: {error}") from None

    @classmethod
    def _of(cls, given: object) -> Self:
        """For an argument, which may be the object or its bytes."""
        if isinstance(given, cls):
            return given
        if isinstance(given, Bytes):
            return cls.from_bytes(given)
        raise TypeError(
            f"A {cls.__name__} or its bytes is needed, not a {type(given).__name__}. "
            f"A file opens with {cls.__name__}.load(path), a Key has .public, and a "
            "Contribution has .slip."
        )

    def __bytes__(self) -> bytes:
        return self.to_bytes()

    def __reduce__(self) -> tuple[Any, ...]:
        return self.from_bytes, (self.to_bytes(),)
