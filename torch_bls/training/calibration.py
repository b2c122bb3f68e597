"""Giving a model its probabilities or intervals, and its sense of what is ordinary."""

from dataclasses import replace

from torch_bls.auto.copies import is_mirrored
from torch_bls.data.targets import ClassTargets, Label, Targets
from torch_bls.judging.estimate import judging_rows, miss_quantiles
from torch_bls.judging.mirror import warn_of_confusion
from torch_bls.judging.ordinary_rows import familiarity_of
from torch_bls.judging.probabilities import calibrate_probabilities
from torch_bls.judging.unseen import Sample, UnseenScores
from torch_bls.judging.verdict import Verdict
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout, Readout, ValueReadout
from torch_bls.training.fitted import Fitted, Predictor


def calibrated(
    predictor: Predictor,
    unseen: UnseenScores,
    sample: Sample,
    verdict: Verdict | None,
    earlier: Fitted | None,
) -> Predictor:
    """Its readout is changed in place. `unseen` is the verdict's, if there is one."""
    targets = sample.targets
    calibrate_readout(predictor.readout, unseen, targets)
    if earlier is not None and isinstance(targets, ClassTargets) and is_mirrored(predictor.nodes):
        warn_of_confusion(unseen, targets.labels, earlier.predictor.readout.weight.shape[1])
    by = None if verdict is None else verdict.by
    return replace(predictor, familiarity=familiarity_of(sample, predictor.nodes, unseen, by))


def calibrate_readout(readout: Readout, unseen: UnseenScores, targets: Targets) -> None:
    if isinstance(readout, ClassReadout | MultiLabelReadout):
        calibrate_probabilities(readout, unseen, targets)
        if isinstance(readout, ClassReadout) and not unseen.Y.any(dim=0).all():
            # A link would take the classes without rows for ones that never come.
            readout.link = None
    else:
        misses = miss_quantiles(unseen, targets)
        readout.misses = misses.to(readout.weight.dtype).to(readout.weight.device)
        readout.judging_rows = judging_rows(unseen, targets)


def calibrated_like(predictor: Predictor, earlier: Predictor) -> Predictor:
    """For the same first nodes. Its readout is changed in place."""
    readout = predictor.readout
    if isinstance(readout, ClassReadout | MultiLabelReadout):
        assert isinstance(earlier.readout, ClassReadout | MultiLabelReadout)
        readout.sharpness = earlier.readout.sharpness
        if _labels(readout) != _labels(earlier.readout):
            return predictor
        readout.link = earlier.readout.link
    else:
        assert isinstance(earlier.readout, ValueReadout)
        readout.misses = earlier.readout.misses
        readout.judging_rows = earlier.readout.judging_rows
    if predictor.nodes.columns != earlier.nodes.columns:
        return predictor
    return replace(predictor, familiarity=earlier.familiarity)


def _labels(readout: Readout) -> list[Label]:
    return readout.label_array.tolist() if isinstance(readout, ClassReadout) else []
