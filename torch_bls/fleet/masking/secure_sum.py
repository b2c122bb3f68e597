"""The protocol's three steps. docs/security.md has its theorem."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from torch_bls.fleet.masking.errors import FleetError
from torch_bls.fleet.masking.keys import Key, PublicKey
from torch_bls.fleet.masking.ledger import first_release
from torch_bls.fleet.masking.masks import WORD, add_mask, new_seed
from torch_bls.fleet.masking.messages import Contribution, Release, Slip
from torch_bls.fleet.masking.roster import Parties, Roster

_SEED_CONTEXT = b"torch_bls fleet seed 1\n"


@dataclass(frozen=True)
class SecureSum:
    """One sum of vectors of int64. `plan` is the digest of all that the parties agree on."""

    plan: bytes
    roster: Roster
    entries: int

    def contribution(self, vector: np.ndarray, key: Key) -> Contribution:
        """The vector is masked in place."""
        words = vector.astype("<i8", copy=False).view(WORD)
        sealed_seeds = []
        for keyholder in self.roster.keyholders.keys:
            seed = new_seed()
            add_mask(words, seed)
            sealed_seeds.append(self._sealed(seed, key.public, keyholder))
        return Contribution._signed(self.plan, key, sealed_seeds, words.tobytes())

    def release(
        self, slips: Iterable[Any], key: Key, ledger: Path, noise: Callable[[], np.ndarray] | None
    ) -> Release:
        """`noise` gives a vector that is to stay in the total."""
        self.roster.keyholders.number_of(key.public)
        seeds = []
        digests: dict[int, bytes] = {}
        for slip in map(Slip._of, slips):
            number = self.check_slip(slip)
            if number in digests:
                raise _repeated("slip", self.roster.devices, number)
            digests[number] = slip._digest
            seeds.append(self.seed_in(slip, key))
        self.roster.require_enough(len(digests))

        def make() -> bytes:
            words = np.zeros(self.entries, WORD)
            if noise is not None:
                words -= noise().view(np.uint64)
            for seed in seeds:
                add_mask(words, seed)
            return Release._signed(self.plan, key, digests, words.tobytes()).to_bytes()

        release = Release.from_bytes(first_release(ledger, self.plan, key.public._raw, make))
        self.check_release(release)
        if release._slip_digests != digests:
            raise FleetError(
                f"{self._name_of(release).capitalize()} has already released for this plan, with "
                f"other slips from {self._differing(release._slip_digests, digests)}. A second "
                "release could show a device's share. Ask with the same slips, or make a new plan.",
                key.public,
            )
        return release

    def total(
        self, contributions: Iterable[Any], releases: Iterable[Any]
    ) -> tuple[np.ndarray, int]:
        """The sum, and of how many devices. It holds one message at a time."""
        devices = self.roster.devices
        total = np.zeros(self.entries, WORD)
        digests = self._take_off(releases, total)
        added = set()
        for contribution in map(Contribution._of, contributions):
            number = self.check_contribution(contribution)
            if number in added:
                raise _repeated("contribution", devices, number)
            if digests.get(number) != contribution.slip._digest:
                raise FleetError(
                    f"The releases do not cover this contribution of {devices.name(number)}. Pass "
                    "only the contributions whose slips the keyholders were given.",
                    devices.keys[number],
                )
            total += np.frombuffer(contribution._words, WORD)
            added.add(number)
        missing = sorted(digests.keys() - added)
        if missing:
            raise FleetError(
                f"The releases cover {devices.names(missing)}, whose contribution is missing. The "
                "masks come off only with all of them.",
                devices.keys[missing[0]],
            )
        return total.view("<i8"), len(added)

    def check_slip(self, slip: Slip) -> int:
        """The device's number."""
        devices = self.roster.devices
        number = self._number_of_sender("slip", devices, slip.device, slip._is_signed, slip._plan)
        if len(slip._sealed_seeds) != len(self.roster.keyholders):
            raise _damaged("slip", devices, number, "it has not one seed for each keyholder")
        return number

    def check_contribution(self, contribution: Contribution) -> int:
        """The device's number."""
        devices = self.roster.devices
        number = self.check_slip(contribution.slip)
        if len(contribution._words) != self.entries * WORD.itemsize:
            raise _damaged("contribution", devices, number, "its size is not the plan's")
        if not contribution._is_whole:
            raise _damaged("contribution", devices, number, "its sums are not the signed ones")
        return number

    def check_release(self, release: Release) -> int:
        """The keyholder's number."""
        keyholders = self.roster.keyholders
        number = self._number_of_sender(
            "release", keyholders, release.keyholder, release._is_signed, release._plan
        )
        if len(release._words) != self.entries * WORD.itemsize:
            raise _damaged("release", keyholders, number, "its size is not the plan's")
        if max(release._slip_digests) >= len(self.roster.devices):
            raise _damaged("release", keyholders, number, "it lists a device that the plan lacks")
        self.roster.require_enough(len(release._slip_digests))
        return number

    def seed_in(self, slip: Slip, key: Key) -> bytes:
        """Of a slip that has been checked."""
        keyholders = self.roster.keyholders
        number = keyholders.number_of(key.public)
        seed = key._opened(slip._sealed_seeds[number], self._context(slip.device, key.public))
        if seed is None:
            devices = self.roster.devices
            reason = f"its seed for {keyholders.name(number)} does not open"
            raise _damaged("slip", devices, devices.number_of(slip.device), reason)
        return seed

    def _take_off(self, releases: Iterable[Any], total: np.ndarray) -> dict[int, bytes]:
        """The digests of the slips that all of them cover."""
        keyholders = self.roster.keyholders
        digests: dict[int, bytes] = {}
        heard: list[int] = []
        for release in map(Release._of, releases):
            number = self.check_release(release)
            if number in heard:
                raise _repeated("release", keyholders, number)
            if heard and release._slip_digests != digests:
                raise FleetError(
                    f"The releases of {keyholders.names([heard[0], number])} have different slips "
                    f"from {self._differing(digests, release._slip_digests)}. Make a new plan, "
                    "and give every keyholder the same slips.",
                    release.keyholder,
                )
            digests = release._slip_digests
            total -= np.frombuffer(release._words, WORD)
            heard.append(number)
        silent = [number for number in range(len(keyholders)) if number not in heard]
        if silent:
            raise FleetError(
                f"The release of {keyholders.names(silent)} is missing. Every keyholder's is "
                "needed.",
                keyholders.keys[silent[0]],
            )
        return digests

    def _number_of_sender(
        self, kind: str, parties: Parties, sender: PublicKey, is_signed: bool, plan: bytes
    ) -> int:
        name = parties.name_of(sender)
        if not is_signed:
            raise FleetError(
                f"The {kind} that names {name} is forged or damaged: its signature is wrong. Leave "
                "it out, or get a new copy.",
                sender,
            )
        if plan != self.plan:
            raise FleetError(
                f"The {kind} of {name} is foreign: it was made for another plan, {plan.hex()}. "
                "Leave it out.",
                sender,
            )
        return parties.number_of(sender)

    def _sealed(self, seed: bytes, device: PublicKey, keyholder: PublicKey) -> bytes:
        try:
            return keyholder._sealed(seed, self._context(device, keyholder))
        except ValueError as error:
            name = self.roster.keyholders.name_of(keyholder)
            raise FleetError(
                f"Nothing can be sealed to {name}, whose key is invalid. Make a new plan.",
                keyholder,
            ) from error

    def _context(self, device: PublicKey, keyholder: PublicKey) -> bytes:
        """So that a sealed seed cannot be copied into another plan or another device's slip."""
        return _SEED_CONTEXT + self.plan + device._raw + keyholder._raw

    def _name_of(self, release: Release) -> str:
        return self.roster.keyholders.name_of(release.keyholder)

    def _differing(self, first: dict[int, bytes], second: dict[int, bytes]) -> str:
        numbers = {number for number, _ in first.items() ^ second.items()}
        return self.roster.devices.names(sorted(numbers))


def _repeated(kind: str, parties: Parties, number: int) -> FleetError:
    return FleetError(
        f"The {kind} of {parties.name(number)} is repeated. Pass one for each {parties.role}.",
        parties.keys[number],
    )


def _damaged(kind: str, parties: Parties, number: int, reason: str) -> FleetError:
    return FleetError(
        f"The {kind} of {parties.name(number)} is damaged: {reason}. Leave it out, or get a new "
        "copy.",
        parties.keys[number],
    )
