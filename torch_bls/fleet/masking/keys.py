"""A party's keys: Ed25519 to sign, and X25519 to receive seeds sealed by HPKE."""

import os
import stat
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from cryptography.exceptions import InvalidSignature, InvalidTag
from cryptography.hazmat.primitives import hpke
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.asymmetric.x25519 import X25519PrivateKey, X25519PublicKey

from torch_bls.errors import PrivacyWarning, warn
from torch_bls.files import replacing
from torch_bls.fleet.masking.envelope import Envelope, Message, Size, kind_of, sha256

HALF_BYTES = 32
KEY_BYTES = 2 * HALF_BYTES
SIGNATURE_BYTES = 64
SEALING_BYTES = 48  # that HPKE adds: its encapsulated key and its tag

_SUITE = hpke.Suite(hpke.KEM.X25519, hpke.KDF.HKDF_SHA256, hpke.AEAD.AES_256_GCM)
_FINGERPRINT_BYTES = 16


@dataclass(frozen=True, repr=False)
class PublicKey(Message):
    """What a party gives the owner, to be put on the roster."""

    _raw: bytes

    _ENVELOPE = Envelope("public key", (Size(KEY_BYTES),), has_checksum=True)

    @property
    def fingerprint(self) -> str:
        """32 hexadecimal digits, by which people can compare keys."""
        return sha256(self._raw)[:_FINGERPRINT_BYTES].hex()

    @property
    def _halves(self) -> tuple[bytes, bytes]:
        return self._raw[:HALF_BYTES], self._raw[HALF_BYTES:]

    def _has_signed(self, content: bytes, signature: bytes) -> bool:
        try:
            Ed25519PublicKey.from_public_bytes(self._halves[0]).verify(signature, content)
        except InvalidSignature:
            return False
        return True

    def _sealed(self, secret: bytes, context: bytes) -> bytes:
        recipient = X25519PublicKey.from_public_bytes(self._halves[1])
        return _SUITE.encrypt(secret, recipient, info=context)

    def _fields(self) -> list[bytes]:
        return [self._raw]

    @classmethod
    def _of_fields(cls, fields: list[bytes]) -> Self:
        return cls(*fields)

    def __repr__(self) -> str:
        return f"PublicKey({self.fingerprint})"


class Key(Message):
    """A party's private key, from `Key.generate()`. It never leaves that party."""

    _ENVELOPE = Envelope("private key", (Size(KEY_BYTES),), has_checksum=True)

    def __init__(self, signing: Ed25519PrivateKey, opening: X25519PrivateKey) -> None:
        self._signing = signing
        self._opening = opening

    @classmethod
    def generate(cls) -> Self:
        """A new key, from the operating system's generator."""
        return cls._of_fields([os.urandom(KEY_BYTES)])

    @property
    def public(self) -> PublicKey:
        """The part that goes to the owner."""
        verifying = self._signing.public_key().public_bytes_raw()
        return PublicKey(verifying + self._opening.public_key().public_bytes_raw())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file that only its owner can read. It never replaces another private key."""
        place = Path(path).expanduser()
        content = self.to_bytes()
        if place.is_file() and kind_of(place) == "private key" and place.read_bytes() == content:
            place.chmod(0o600)
            return
        with replacing(place, is_secret=True) as temporary:
            temporary.write_bytes(content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Open a file written by `save`, with a warning if others can read it."""
        key = super().load(path)
        mode = Path(path).expanduser().stat().st_mode
        if os.name == "posix" and mode & (stat.S_IRGRP | stat.S_IROTH):
            warn(f"Others can read the private key {path}. Run chmod 600 on it.", PrivacyWarning)
        return key

    def _signature(self, content: bytes) -> bytes:
        return self._signing.sign(content)

    def _opened(self, sealed: bytes, context: bytes) -> bytes | None:
        try:
            return _SUITE.decrypt(sealed, self._opening, info=context)
        except (InvalidTag, ValueError):
            return None

    def _fields(self) -> list[bytes]:
        return [self._signing.private_bytes_raw() + self._opening.private_bytes_raw()]

    @classmethod
    def _of_fields(cls, fields: list[bytes]) -> Self:
        (raw,) = fields
        signing = Ed25519PrivateKey.from_private_bytes(raw[:HALF_BYTES])
        return cls(signing, X25519PrivateKey.from_private_bytes(raw[HALF_BYTES:]))

    def __repr__(self) -> str:
        return f"Key(public={self.public.fingerprint})"
