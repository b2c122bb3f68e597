"""Finding the columns that look like a result of the target, rather than a cause.

That one column fixes the target is not enough: it does in y = 2x, and in a price list. But there
the other columns say nothing of the target, or follow from the one. Beside a leak, they are the
real inputs, and predict the target in part.
"""

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto.options import COSTLY_ROWS
from torch_bls.data.rows import Rows
from torch_bls.data.targets import labels_of
from torch_bls.nn.table import ColumnCode, TableEncoder

_FEWEST_ROWS = 100  # in fewer, an honest column often separates the classes by chance
_FEWEST_CHANGES = 10  # rows whose target differs from both neighbours', before any sorting
_FIXED_SCATTER = 0.01  # sorting by a column that fixes the target leaves at most this share
_LEAST_EXPLAINED = 0.05  # of the target's variance, by the other columns, on rows left out
_FEW_ERRORS = 0.05  # as a share of those made by always giving the commonest class
_VALUES_PER_CLASS = 2  # a copy of the classes may split some, or have gaps
_FEWEST_ROWS_PER_VALUE = 10
_RIDGE_PER_COLUMN = 1.0  # on standardised columns, so that many of them do not fit the noise


def giveaways(
    rows: Rows, encoder: TableEncoder, has_classes: bool, counters: list[int]
) -> list[int]:
    """Their positions. The rows must be distinct and shuffled, and have one target each.

    `counters` are the columns that may be row numbers, and so no measurements.
    """
    rows = rows[:COSTLY_ROWS]
    x = rows.x.numpy()
    target = _ranks(labels_of(rows.y))
    if len(rows) < _FEWEST_ROWS or np.count_nonzero(_steps(target, has_classes)) < _FEWEST_CHANGES:
        return []
    used = [position for position, code in enumerate(encoder.codes) if code.width]
    fixing = [position for position in used if _fixes(x[:, position], target, has_classes)]
    copies = []
    if has_classes:
        copies = [position for position in used if _restates(x[:, position], target)]
        found = sorted({*fixing, *copies})
    else:
        # A category that fixes a quantity is a list of prices or the like.
        found = [position for position in fixing if encoder.codes[position].is_numeric]
    if not found:
        return []

    others = _independent_of(x, found[0], encoder, set(used).difference(fixing, copies))
    if not others.width:
        return []
    labels = torch.from_numpy(target)
    Y = labels[:, None].double()
    if has_classes:
        Y = torch.nn.functional.one_hot(labels).double()
    centred = Y - Y.mean(dim=0)
    residuals = _left_out_residuals(others(rows.x).double(), centred)
    explained = 1 - float(residuals.square().sum() / centred.square().sum())
    if explained < _LEAST_EXPLAINED:
        return []
    if has_classes and _are_easy(labels, Y - residuals):
        # Any measurement may separate such classes.
        return [position for position in found if position in copies or position in counters]
    return found


def _independent_of(
    x: np.ndarray, fixer: int, encoder: TableEncoder, among: set[int]
) -> TableEncoder:
    """An encoder of those columns that do not follow from the column `fixer`."""
    codes = [ColumnCode()] * len(encoder.codes)
    for position in among:
        code = encoder.codes[position]
        if not _fixes(x[:, fixer], _ranks(x[:, position]), are_labels=not code.is_numeric):
            codes[position] = code
    return TableEncoder(codes)


def _ranks(values: np.ndarray) -> np.ndarray:
    """From 0, with equal values at one rank, and gaps at the last."""
    return np.unique(values, return_inverse=True)[1]


def _steps(ranks: np.ndarray, are_labels: bool) -> np.ndarray:
    """Each row's squared distance to the more similar of its two neighbours.

    That is zero where one long run of a value ends and the next begins.
    """
    distances = np.square(np.diff(ranks))
    if are_labels:
        distances = distances > 0
    return np.minimum(distances[1:], distances[:-1])


def _fixes(column: np.ndarray, ranks: np.ndarray, are_labels: bool) -> bool:
    """Whether rows that are alike in the column are all but equal in `ranks`."""
    in_order = ranks[column.argsort(kind="stable")]
    scatter = _steps(in_order, are_labels).sum()
    return bool(scatter <= _FIXED_SCATTER * _steps(ranks, are_labels).sum())


def _restates(column: np.ndarray, labels: np.ndarray) -> bool:
    """Whether the column is the classes under other names, but for a few rows."""
    values = _ranks(column)
    classes = labels.max() + 1
    if values.max() >= _VALUES_PER_CLASS * classes:
        return False
    counts = np.zeros((values.max() + 1, classes))
    np.add.at(counts, (values, labels), 1)
    errors = len(labels) - counts.max(axis=1).sum()
    errors_of_commonest = len(labels) - counts.sum(axis=0).max()
    # Among hundreds of classes, so many values would fit the rows by chance.
    is_telling = len(labels) >= _FEWEST_ROWS_PER_VALUE * len(counts)
    return bool(is_telling and errors <= _FEW_ERRORS * errors_of_commonest)


def _are_easy(labels: Tensor, scores: Tensor) -> bool:
    errors = int((scores.argmax(dim=1) != labels).sum())
    errors_of_commonest = len(labels) - int(labels.bincount().max())
    return errors <= _FEW_ERRORS * errors_of_commonest


def _left_out_residuals(x: Tensor, Y: Tensor) -> Tensor:
    """Of a linear ridge fit to the centred Y, for each row when that row is left out."""
    x = x - x.mean(dim=0)
    spread = x.std(dim=0)
    x = x / spread.where(spread > 0, 1.0)
    U, singular_values, _ = torch.linalg.svd(x.nan_to_num(), full_matrices=False)
    energy = singular_values.square()
    kept = energy / (energy + _RIDGE_PER_COLUMN * x.shape[1])
    leverage = U.square() @ kept + 1 / len(x)
    fitted = (U * kept) @ (U.T @ Y)
    return (Y - fitted) / (1 - leverage)[:, None]
