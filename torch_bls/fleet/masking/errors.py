"""The refusal of a fleet's message or terms."""

from typing import TYPE_CHECKING

from torch_bls.errors import BLSError

if TYPE_CHECKING:
    from torch_bls.fleet.masking.keys import PublicKey


class FleetError(BLSError, ValueError):
    """A message or a step of a fleet's round was refused.

    `party` is the public key that the refused message names, if it could be read. A forged message
    may name anybody.
    """

    def __init__(self, message: str, party: "PublicKey | None" = None) -> None:
        super().__init__(message)
        self.party = party
