"""Which path runs: the kernels for some instruction set, or the torch code."""

import functools
import os

VARIABLE = "TORCH_BLS_KERNELS"
TORCH = "torch"


@functools.cache
def available() -> tuple[str, ...]:
    """The fastest first."""
    try:
        from torch_bls.kernels import _compiled
    except ImportError:  # it was installed without a compiler
        return (TORCH,)
    return (*_compiled.instruction_sets(), TORCH)


def path() -> str:
    chosen = os.environ.get(VARIABLE) or available()[0]
    if chosen not in available():
        raise ValueError(
            f"{VARIABLE}={chosen!r} is not one of this installation's paths, which are "
            f"{', '.join(available())}. Name one of those, or unset it."
        )
    return chosen


def describe(name: str) -> str:
    if name != TORCH:
        return f"compiled, for {name}"
    return "none; torch does their work"
