"""Trying dense feature nodes on very wide rows, at the cost of narrow ones.

Random weights favour no direction, and neither does the autoencoder, but for a slight penalty. So
their nodes depend only on the products of the rows with each other. N rows can be rotated into N
columns with all those products kept, and a trial on these is as good as one with another seed.
"""

import torch
from torch import Tensor

from torch_bls.ridge import blas

_METHODS = ("sparse", "random")  # of `FeatureLayer`
_BLOCK_COLUMNS = 2048  # that are turned into float64 at a time

# On narrower rows, the rotation costs about as much as it saves.
_FEWEST_COLUMNS = 4096
_FEWEST_COLUMNS_PER_ROW = 4


def is_worth_rotating(features: object, x: Tensor) -> bool:
    """Whether a trial of these feature nodes is as telling on `in_own_span(x)`, and cheaper."""
    fewest_columns = max(_FEWEST_COLUMNS, _FEWEST_COLUMNS_PER_ROW * len(x))
    return features in _METHODS and x[0].numel() > fewest_columns


def in_own_span(x: Tensor) -> Tensor:
    """(rows, rows): the rows rotated, and scaled so that their values keep their mean square."""
    X = x.flatten(1)
    rows, columns = X.shape
    products = torch.zeros(rows, rows, dtype=torch.float64, device="cpu")
    for block in X.split(_BLOCK_COLUMNS, dim=1):
        blas.syrk(products, block.cpu().double().contiguous().T, rows / columns)

    # The symmetric root is the one rotation that does not depend on the signs that LAPACK chooses.
    energies, axes = torch.linalg.eigh(products)
    root = (axes * energies.relu().sqrt()) @ axes.T
    return root.to(x)
