"""Data sets that torchvision lacks."""

from torch_bls.datasets.small_norb import SmallNORB

__all__ = ["SmallNORB"]
