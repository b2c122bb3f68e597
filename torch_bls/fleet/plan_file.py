"""A plan's contents, and their bytes."""

import json
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from torch_bls import checks
from torch_bls.checkpoint.container import FAULTS
from torch_bls.fleet.flattening import Flattening
from torch_bls.fleet.masking.envelope import Envelope, Size
from torch_bls.fleet.masking.errors import FleetError
from torch_bls.fleet.masking.keys import KEY_BYTES, PublicKey
from torch_bls.fleet.masking.messages import MOST_DEVICES, MOST_KEYHOLDERS, MOST_WORDS, pieces
from torch_bls.fleet.masking.roster import Roster
from torch_bls.fleet.noise import LARGEST_SCALE
from torch_bls.fleet.private import Privacy
from torch_bls.nn.saved import require

NONCE_BYTES = 16
MOST_MODEL_BYTES = 2**32

_FLOAT = np.dtype("<f8")

ENVELOPE = Envelope(
    "plan",
    (
        Size(NONCE_BYTES),
        Size(1, most=1024),  # the terms
        Size(KEY_BYTES, most=MOST_DEVICES),
        Size(KEY_BYTES, most=MOST_KEYHOLDERS),
        Size(1, most=MOST_MODEL_BYTES),
        Size(_FLOAT.itemsize, fewest=0, most=2 * MOST_WORDS),  # the flattening
    ),
    has_checksum=True,
)


@dataclass(frozen=True)
class Agreement:
    nonce: bytes  # so that each plan is a new one to every ledger
    roster: Roster
    model: bytes  # a model file without training state
    privacy: Privacy | None

    def to_bytes(self) -> bytes:
        terms: dict[str, Any] = {"min_devices": self.roster.min_devices, "privacy": None}
        strong = b""
        if self.privacy is not None:
            flattening = self.privacy.flattening
            terms["privacy"] = {
                "epsilon": self.privacy.epsilon,
                "delta": self.privacy.delta,
                "scale": self.privacy.scale,
                "node_unit": flattening.node_unit,
                "target_unit": flattening.target_unit,
                "columns": flattening.directions.shape[1],
            }
            table = torch.cat([flattening.factors[:, None], flattening.directions], dim=1)
            strong = table.numpy().astype(_FLOAT).tobytes()
        rosters = [
            b"".join(key._raw for key in parties.keys)
            for parties in (self.roster.devices, self.roster.keyholders)
        ]
        return ENVELOPE.packed(
            [self.nonce, json.dumps(terms).encode(), *rosters, self.model, strong]
        )

    @classmethod
    def from_bytes(cls, content: bytes) -> "Agreement":
        nonce, written_terms, devices, keyholders, model, strong = ENVELOPE.unpacked(content)
        try:
            terms = json.loads(written_terms)
            require(terms.keys() == {"min_devices", "privacy"}, "it has other terms")
            min_devices = checks.whole_number("min_devices", terms["min_devices"])
            roster = Roster(_keys(devices), _keys(keyholders), min_devices)
            privacy = None if terms["privacy"] is None else _privacy(strong, **terms["privacy"])
        except FleetError:
            raise
        except FAULTS as error:
            raise ENVELOPE.damage(repr(error)[:300]) from error
        return cls(nonce, roster, model, privacy)


def checked_budget(epsilon: object, delta: object) -> tuple[float, float]:
    budget = checks.real_number("epsilon", epsilon), checks.real_number("delta", delta)
    if budget[1] >= 1:
        raise ValueError(f"delta is a small chance, such as 1e-5, not {delta}.")
    return budget


def _keys(content: bytes) -> list[PublicKey]:
    return [PublicKey(raw) for raw in pieces(content, KEY_BYTES)]


def _privacy(
    strong: bytes,
    epsilon: object,
    delta: object,
    scale: object,
    node_unit: object,
    target_unit: object,
    columns: object,
) -> Privacy:
    width = 1 + checks.whole_number("columns", columns, minimum=1)
    table = torch.from_numpy(np.frombuffer(strong, _FLOAT).astype(np.float64).reshape(-1, width))
    require(math.isfinite(table.sum()) and bool((table[:, 0] > 0).all()), "a direction is odd")
    flattening = Flattening(
        table[:, 1:],
        table[:, 0],
        checks.real_number("node_unit", node_unit),
        checks.real_number("target_unit", target_unit),
    )
    noise_scale = checks.real_number("scale", scale)
    require(noise_scale <= LARGEST_SCALE, "its noise would wrap")
    return Privacy(*checked_budget(epsilon, delta), noise_scale, flattening)
