"""Seeds for the layers' weights. These are not secrets, and no key comes from here."""

import numpy as np
import torch

from torch_bls import checks

# What a derived seed is for. Seeded fits depend on these values.
FOR_FEATURES = 0
FOR_ENHANCEMENT = 1
FOR_PILOT = 2
FOR_PROJECTION = 3
FOR_TREES = 4


def resolve_seed(seed: int | None) -> int:
    """Without a seed, draw one from torch's generator, so that `torch.manual_seed` applies."""
    if seed is None:
        return int(torch.randint(2**62, (), device="cpu"))
    return checks.whole_number("seed", seed)


def generator(seed: int | None) -> np.random.Generator:
    """NumPy's, so that a seed gives the same weights on every device."""
    return np.random.default_rng(resolve_seed(seed))


def derived_seed(seed: int, draw: int, purpose: int) -> int:
    """An independent seed for one purpose. `draw` is 0 in a first fit, and new for each growth."""
    sequence = np.random.SeedSequence(seed, spawn_key=(draw, purpose))
    return int(sequence.generate_state(1, np.uint64)[0])
