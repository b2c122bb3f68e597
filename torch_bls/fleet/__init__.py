"""Many devices learn one model in one round, and nobody sees a device's share."""

from torch_bls.fleet.masking.errors import FleetError
from torch_bls.fleet.masking.keys import Key, PublicKey
from torch_bls.fleet.masking.messages import Contribution, Release, Slip
from torch_bls.fleet.plan import Plan

__all__ = ["Contribution", "FleetError", "Key", "Plan", "PublicKey", "Release", "Slip"]
