"""Who may take part, and how few devices a total may have."""

from collections.abc import Iterable, Sequence
from typing import Any

from torch_bls import checks
from torch_bls.errors import listed
from torch_bls.fleet.masking.errors import FleetError
from torch_bls.fleet.masking.keys import PublicKey
from torch_bls.fleet.masking.messages import MOST_DEVICES, MOST_KEYHOLDERS


class Parties:
    """Those of one role, numbered from zero."""

    def __init__(self, role: str, keys: Iterable[Any], most: int) -> None:
        if isinstance(keys, PublicKey | bytes | str):
            raise TypeError(f"{role}s must be a list of public keys.")
        self.role = role
        self.keys = tuple(map(PublicKey._of, keys))
        if not 1 <= len(self.keys) <= most:
            raise FleetError(f"A plan has 1 to {most:,} {role}s, not {len(self.keys):,}.")
        self._numbers = {key: number for number, key in enumerate(self.keys)}

        # Two keys that shared a half would let one party count as two.
        first_with: dict[bytes, int] = {}
        for number, key in enumerate(self.keys):
            for half in key._halves:
                if first_with.setdefault(half, number) != number:
                    raise FleetError(
                        f"The key of {self.name(number)} repeats that of {role} "
                        f"{first_with[half]}. List each {role} once.",
                        key,
                    )

    def __len__(self) -> int:
        return len(self.keys)

    def number_of(self, key: PublicKey) -> int:
        if key not in self._numbers:
            raise FleetError(
                f"The key {key.fingerprint} is foreign: it is not on this plan's roster of "
                f"{self.role}s.",
                key,
            )
        return self._numbers[key]

    def name(self, number: int) -> str:
        return f"{self.role} {number} ({self.keys[number].fingerprint})"

    def names(self, numbers: Sequence[int]) -> str:
        return listed(map(self.name, numbers), most=5)

    def name_of(self, key: PublicKey) -> str:
        """Whether or not it is on the roster."""
        if key in self._numbers:
            return self.name(self._numbers[key])
        return f"the key {key.fingerprint}"


class Roster:
    def __init__(
        self, devices: Iterable[Any], keyholders: Iterable[Any], min_devices: int | None
    ) -> None:
        self.devices = Parties("device", devices, MOST_DEVICES)
        self.keyholders = Parties("keyholder", keyholders, MOST_KEYHOLDERS)
        if min_devices is None:
            min_devices = len(self.devices)
        self.min_devices = checks.whole_number("min_devices", min_devices, minimum=1)
        if self.min_devices > len(self.devices):
            raise FleetError(
                f"min_devices={min_devices} is more than the {len(self.devices):,} device(s) on "
                "the roster. Add devices, or ask for fewer."
            )

    def require_enough(self, devices: int) -> None:
        if devices < self.min_devices:
            raise FleetError(
                f"These are too few devices: {devices:,}, where the plan has "
                f"min_devices={self.min_devices}. Wait for more, or make a new plan."
            )
