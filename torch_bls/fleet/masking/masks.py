"""Masks: the AES-256-CTR stream of a seed, as words that add modulo 2⁶⁴."""

import os

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

WORD = np.dtype("<u8")
SEED_BYTES = 32

_FIRST_COUNTER = bytes(16)  # each seed is the key of one stream only
_BLOCK_WORDS = 2**15  # which stay in the cache


def new_seed() -> bytes:
    return os.urandom(SEED_BYTES)


def add_mask(words: np.ndarray, seed: bytes) -> None:
    stream = Cipher(algorithms.AES256(seed), modes.CTR(_FIRST_COUNTER)).encryptor()
    zeros = memoryview(bytes(_BLOCK_WORDS * WORD.itemsize))
    for low in range(0, len(words), _BLOCK_WORDS):
        block = words[low : low + _BLOCK_WORDS]
        block += np.frombuffer(stream.update(zeros[: block.nbytes]), WORD)
