"""Judging a model that has no sample of its own rows: by validation rows, or not at all."""

import copy
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.reservoir import Reservoir
from torch_bls.errors import warn
from torch_bls.judging.estimate import with_estimate
from torch_bls.judging.ordinary_rows import familiarity_of
from torch_bls.judging.unseen import Sample, UnseenScores
from torch_bls.judging.verdict import Verdict
from torch_bls.ridge.gram import pad_columns
from torch_bls.ridge.report import Report
from torch_bls.ridge.thin import rough_product
from torch_bls.training.basis import Basis
from torch_bls.training.calibration import calibrate_readout, calibrated_like
from torch_bls.training.fitted import Fitted, Predictor

NO_ESTIMATE = "nothing, so there is no estimate: the model has no rows of its own; pass validation"


def judged_without_rows(
    predictor: Predictor,
    report: Report,
    basis: Basis,
    W: Tensor,
    validation: Reservoir,
    verdict: Verdict | None,
    earlier: Fitted | None,
) -> tuple[Predictor, Report]:
    """What nothing new can calibrate stays as it was. The readout is changed in place."""
    if earlier is not None:
        predictor = calibrated_like(predictor, earlier.predictor)
    if validation.seen > 1:
        return _by_validation(predictor, report, basis, W, validation)
    if verdict is None:
        if earlier is not None and len(earlier.basis.labels) == 1 < len(basis.labels):
            warn(
                "The probabilities were calibrated on one class, so they will be far too sure. "
                "Pass validation= rows of the classes so far."
            )
        return predictor, replace(report, judged_on=NO_ESTIMATE)
    unseen = verdict.unseen(W.shape[1])
    calibrate_readout(predictor.readout, unseen, basis.targets)
    return predictor, with_estimate(report, unseen, basis.targets, verdict.description)


def _by_validation(
    predictor: Predictor, report: Report, basis: Basis, W: Tensor, validation: Reservoir
) -> tuple[Predictor, Report]:
    """Rows of a class that the model lacks count as mistakes, and calibrate nothing."""
    rows, positions = validation.contents()
    outputs = W.shape[1]
    wider = copy.deepcopy(basis.targets)
    Y, weights = wider.encode(rows)
    weight = torch.from_numpy(weights)
    scores = rough_product(predictor.matrix(rows.x), W)
    ones = torch.ones_like(weight)
    of_all = UnseenScores(pad_columns(scores, Y.shape[1]), Y, weight, ones)
    report = with_estimate(report, of_all, wider, f"{len(rows):,} validation rows")

    known = np.flatnonzero((weights > 0) & ~Y[:, outputs:].any(dim=1).numpy())
    if len(known) < 2:
        return predictor, report
    unseen = UnseenScores(scores[known], Y[known, :outputs], weight[known], ones[known])
    calibrate_readout(predictor.readout, unseen, basis.targets)
    ordinary = Reservoir(validation.size)
    ordinary.add(rows, positions, among=known)
    are_chance = basis.recipe.repeats_are_chance
    sample = Sample(
        KeptRows(ordinary), basis.nodes, basis.targets, are_chance, basis.sameness, len(known)
    )
    return replace(predictor, familiarity=familiarity_of(sample, basis.nodes, unseen, None)), report
