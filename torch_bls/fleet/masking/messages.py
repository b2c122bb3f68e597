"""What devices and keyholders send. A signature covers the first line and all the other fields."""

import os
from dataclasses import dataclass, replace
from typing import Self

from torch_bls.fleet.masking.envelope import (
    DIGEST_BYTES,
    Bytes,
    Envelope,
    Message,
    Size,
    kind_in,
    sha256,
)
from torch_bls.fleet.masking.keys import KEY_BYTES, SEALING_BYTES, SIGNATURE_BYTES, Key, PublicKey
from torch_bls.fleet.masking.masks import SEED_BYTES, WORD

MOST_DEVICES = 100_000
MOST_KEYHOLDERS = 64
MOST_WORDS = 120_000_000  # so that a release fits into one value of the ledger

_SEALED_SEED_BYTES = SEED_BYTES + SEALING_BYTES
_SALT_BYTES = 32
_NUMBER_BYTES = 4
_LISTED_BYTES = _NUMBER_BYTES + DIGEST_BYTES
_WORDS = Size(WORD.itemsize, most=MOST_WORDS)


def pieces(content: bytes, length: int) -> list[bytes]:
    return [content[low : low + length] for low in range(0, len(content), length)]


@dataclass(frozen=True, repr=False)
class Slip(Message):
    """A device's sealed seeds, one for each keyholder. It is all that a keyholder is shown."""

    _plan: bytes
    device: PublicKey
    _commitment: bytes  # to the masked words
    _sealed_seeds: tuple[bytes, ...]
    _signature: bytes = b""

    _ENVELOPE = Envelope(
        "slip",
        (
            Size(DIGEST_BYTES),
            Size(KEY_BYTES),
            Size(DIGEST_BYTES),
            Size(_SEALED_SEED_BYTES, most=MOST_KEYHOLDERS),
            Size(SIGNATURE_BYTES),
        ),
    )

    @property
    def _digest(self) -> bytes:
        return sha256(self._statement)

    @property
    def _statement(self) -> bytes:
        return self._ENVELOPE.packed(self._fields()[:-1])

    @property
    def _is_signed(self) -> bool:
        return self.device._has_signed(self._statement, self._signature)

    def _fields(self) -> list[bytes]:
        seeds = b"".join(self._sealed_seeds)
        return [self._plan, self.device._raw, self._commitment, seeds, self._signature]

    @classmethod
    def _of_fields(cls, fields: list[bytes]) -> Self:
        plan, device, commitment, seeds, signature = fields
        sealed_seeds = tuple(pieces(seeds, _SEALED_SEED_BYTES))
        return cls(plan, PublicKey(device), commitment, sealed_seeds, signature)

    def __repr__(self) -> str:
        return f"Slip(device={self.device.fingerprint})"


@dataclass(frozen=True, repr=False)
class Contribution(Message):
    """A device's masked sums, for the owner. Its `slip` goes to each keyholder."""

    slip: Slip
    # Without it, a sole keyholder could test a guess of the sums against the slip's commitment.
    _salt: bytes
    _words: bytes

    _ENVELOPE = Envelope(
        "contribution", (Size(1, most=Slip._ENVELOPE.most_bytes), Size(_SALT_BYTES), _WORDS)
    )

    @classmethod
    def _signed(cls, plan: bytes, key: Key, sealed_seeds: list[bytes], words: bytes) -> Self:
        salt = os.urandom(_SALT_BYTES)
        slip = Slip(plan, key.public, sha256(salt, words), tuple(sealed_seeds))
        return cls(replace(slip, _signature=key._signature(slip._statement)), salt, words)

    @property
    def _is_whole(self) -> bool:
        return sha256(self._salt, self._words) == self.slip._commitment

    def _fields(self) -> list[bytes]:
        return [self.slip.to_bytes(), self._salt, self._words]

    @classmethod
    def _of_fields(cls, fields: list[bytes]) -> Self:
        slip, salt, words = fields
        return cls(Slip.from_bytes(slip), salt, words)

    def __repr__(self) -> str:
        return f"Contribution(device={self.slip.device.fingerprint})"


@dataclass(frozen=True, repr=False)
class Release(Message):
    """The sum of a keyholder's masks for some devices, for the owner."""

    _plan: bytes
    keyholder: PublicKey
    _listing: bytes  # of the slips
    _words: bytes
    _signature: bytes = b""

    _ENVELOPE = Envelope(
        "release",
        (
            Size(DIGEST_BYTES),
            Size(KEY_BYTES),
            Size(_LISTED_BYTES, most=MOST_DEVICES),
            _WORDS,
            Size(SIGNATURE_BYTES),
        ),
    )

    @classmethod
    def _signed(cls, plan: bytes, key: Key, digests: dict[int, bytes], words: bytes) -> Self:
        listing = b"".join(
            number.to_bytes(_NUMBER_BYTES, "little") + digests[number] for number in sorted(digests)
        )
        release = cls(plan, key.public, listing, words)
        return replace(release, _signature=key._signature(release._statement))

    @property
    def _slip_digests(self) -> dict[int, bytes]:
        """By the device's number on the roster."""
        return {
            int.from_bytes(entry[:_NUMBER_BYTES], "little"): entry[_NUMBER_BYTES:]
            for entry in pieces(self._listing, _LISTED_BYTES)
        }

    @property
    def _statement(self) -> bytes:
        """With the digest of the words in their place."""
        return self._ENVELOPE.packed([*self._fields()[:3], sha256(self._words)])

    @property
    def _is_signed(self) -> bool:
        return self.keyholder._has_signed(self._statement, self._signature)

    def _fields(self) -> list[bytes]:
        return [self._plan, self.keyholder._raw, self._listing, self._words, self._signature]

    @classmethod
    def _of_fields(cls, fields: list[bytes]) -> Self:
        plan, keyholder, *others = fields
        return cls(plan, PublicKey(keyholder), *others)

    def __repr__(self) -> str:
        devices = len(self._listing) // _LISTED_BYTES
        return f"Release(keyholder={self.keyholder.fingerprint}, devices={devices})"


def sent_as(kind: str | None) -> type[Slip | Contribution | Release]:
    """Bytes of any other kind get a contribution's refusal."""
    if kind == "slip":
        return Slip
    return Release if kind == "release" else Contribution


def message_in(content: Bytes) -> Slip | Contribution | Release:
    return sent_as(kind_in(content)).from_bytes(content)
