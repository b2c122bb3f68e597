"""Discrete Gaussian noise and its accounting, both by OpenDP, which only this file imports."""

import math
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from torch_bls.fleet.masking.errors import FleetError
from torch_bls.ridge.gram import spans
from torch_bls.threads import in_parallel, one_core

LARGEST_SCALE = 2.0**48  # so that the noise of all the keyholders leaves room for the sums

_BLOCK_ENTRIES = 2**14
_BISECTIONS = 24  # which find a scale to two parts in a million
_features_lock = threading.Lock()


def least_scale(sensitivity: float, epsilon: float, delta: float) -> float:
    if not is_enough(LARGEST_SCALE, sensitivity, epsilon, delta):
        raise FleetError(f"No noise gives epsilon={epsilon:g} with delta={delta:g}. Raise them.")
    too_little = 1.0
    enough = LARGEST_SCALE
    for _ in range(_BISECTIONS):
        scale = math.sqrt(too_little * enough)
        if is_enough(scale, sensitivity, epsilon, delta):
            enough = scale
        else:
            too_little = scale
    return enough


def is_enough(scale: float, sensitivity: float, epsilon: float, delta: float) -> bool:
    """For a vector of integers that one row moves by at most `sensitivity` in length."""
    with _opendp() as dp:
        profile = dp.c.make_zCDP_to_approxDP(_gaussian(dp, scale)).map(sensitivity)
        try:
            return profile.delta(epsilon) <= delta
        except dp.OpenDPException:  # it overflows on noise that is far too small
            return False


def drawn(scale: float, entries: int) -> np.ndarray:
    """OpenDP samples exactly, from the operating system's generator."""
    noise = np.zeros(entries, np.int64)
    with _opendp() as dp:
        gaussian = _gaussian(dp, scale)

    def fill(span: tuple[int, int]) -> None:
        block = noise[slice(*span)]
        block[:] = gaussian(block)

    with one_core():
        in_parallel(fill, list(spans(entries, _BLOCK_ENTRIES)))
    return noise


def _gaussian(dp: Any, scale: float) -> Any:
    vectors = dp.vector_domain(dp.atom_domain(T="i64"))
    return dp.m.make_gaussian(vectors, dp.l2_distance(T=float), scale)


@contextmanager
def _opendp() -> Iterator[Any]:
    """OpenDP keeps the Gaussian behind a switch of the whole process, which is put back."""
    try:
        import opendp.prelude as dp
        from opendp.mod import GLOBAL_FEATURES
    except ImportError as error:
        raise ImportError(
            "A plan with epsilon needs the extra, for its owner and its keyholders: "
            "pip install 'torch-bls[dp]'"
        ) from error
    with _features_lock:
        was_enabled = "contrib" in GLOBAL_FEATURES
        dp.enable_features("contrib")
        try:
            yield dp
        finally:
            if not was_enabled:
                dp.disable_features("contrib")
