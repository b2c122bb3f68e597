"""Data sets that torchvision lacks."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from torch_bls.datasets.small_norb import SmallNORB

__all__ = ["SmallNORB"]


def __getattr__(name: str) -> Any:
    """On first use, since torchvision takes seconds to import, and every command comes by here."""
    if name != "SmallNORB":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from torch_bls.datasets.small_norb import SmallNORB

    return SmallNORB


def __dir__() -> list[str]:
    return __all__
