"""A seed of the sharing protocol as a random matrix modulo 2³², by AES-256 in CTR mode."""

import numpy as np
import torch
from torch import Tensor

SEED_BYTES = 32


class MaskStream:
    """The cipher's key stream, read as little-endian words. A seed serves one chunk only."""

    def __init__(self, seed: bytes) -> None:
        from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

        self._cipher = Cipher(algorithms.AES(seed), modes.CTR(bytes(16))).encryptor()
        self._zeros, self._words = b"", np.empty(0, np.uint8)

    def next_rows(self, rows: int, columns: int) -> Tensor:
        """An int32 matrix, which the next call overwrites."""
        size = 4 * rows * columns
        if len(self._zeros) != size:
            # The cipher asks for a block more than it writes.
            self._zeros, self._words = bytes(size), np.empty(size + 16, np.uint8)
        self._cipher.update_into(self._zeros, self._words.data)
        words = self._words[:size].view("<i4").astype(np.int32, copy=False)
        return torch.from_numpy(words).view(rows, columns)
