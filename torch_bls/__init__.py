"""Broad Learning Systems in PyTorch, with a blinded and verified outsourced ridge solver."""

import logging

from torch_bls import cloud, released_names
from torch_bls.cloud.client.connection import connect
from torch_bls.cloud.spawn import spawn_cloud
from torch_bls.errors import (
    BLSError,
    CloudError,
    IllConditionedError,
    PrivacyWarning,
    VerificationError,
)
from torch_bls.model import BLS, fit, load
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.features import FeatureLayer
from torch_bls.outsourcing.solver import OutsourcedRidgeSolver
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.summaries.summary import Summary

__version__ = "0.5.0"

released_names.install()
logging.getLogger(__name__).addHandler(logging.NullHandler())  # or Python would print its warnings

__all__ = [
    "BLS",
    "BLSError",
    "CloudError",
    "ConvFeatureLayer",
    "EnhancementLayer",
    "FeatureLayer",
    "IllConditionedError",
    "LocalRidgeSolver",
    "OutsourcedRidgeSolver",
    "PrivacyWarning",
    "Summary",
    "VerificationError",
    "cloud",
    "connect",
    "fit",
    "load",
    "spawn_cloud",
]
