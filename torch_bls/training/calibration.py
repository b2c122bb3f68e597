"""The first stage: from a sample of the rows to fixed layers and an encoding of the targets."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import torch

from torch_bls.data.rows import Reservoir, Rows
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Label, Targets, infer_targets, labels_of
from torch_bls.errors import warn
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.seeds import resolve_seed
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.training import layers
from torch_bls.training.settings import Settings

CALIBRATION_ROWS = 4096


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What the settings and one row decide."""

    solver: RidgeSolver
    device: torch.device
    recipe: layers.Recipe
    columns: int


def plan_for(settings: Settings, source: Source) -> Plan:
    x = source.first_row.x
    return Plan(
        solver=settings.solver or LocalRidgeSolver(),
        device=torch.device(settings.device or source.device),
        recipe=layers.recipe_for(settings, x, resolve_seed(settings.seed)),
        columns=layers.count_feature_nodes(settings, x) + settings.enhancement_nodes + 1,
    )


def calibrate(
    sample: Rows, totals: Counter[Label], settings: Settings, plan: Plan
) -> tuple[Nodes, Targets]:
    weights = settings.class_weight
    targets = infer_targets(sample, settings.task, {} if isinstance(weights, str) else weights)
    if totals and isinstance(targets, ClassTargets):
        share = totals.total() / len(totals)
        targets.class_weight = {label: share / total for label, total in totals.items()}
    return layers.first_nodes(settings, plan.recipe, sample, targets, plan.device), targets


def calibration_sample(source: Source) -> Rows:
    """The first rows; or, where those stand for only a part of the data, an even sample."""
    head = head_of(source)
    if needs_even_sample(source, [head], source.repeatable):
        return even_sample(source).rows.merged()
    return head.merged()


def head_of(source: Source) -> Rows:
    return source.require_rows(rows=CALIBRATION_ROWS)


def needs_even_sample(source: Source, heads: list[Rows], repeatable: bool) -> bool:
    size = source.fitting(CALIBRATION_ROWS)
    is_partial = any(len(head) == size and _looks_sorted(head.y) for head in heads)
    if is_partial and not repeatable:
        warn(
            "The data looks sorted by its targets and can be read only once, so the layers are "
            f"calibrated on its first {size:,} rows, which can cost accuracy. Shuffle it, or pass "
            "a DataLoader or a list."
        )
    return is_partial and repeatable


def even_sample(source: Source) -> Reservoir:
    reservoir = Reservoir(source.fitting(CALIBRATION_ROWS), *source.shard)
    for rows in source.chunks(CALIBRATION_ROWS):
        reservoir.add(rows)
    return reservoir


def class_totals(source: Source, settings: Settings, sample: Rows) -> Counter[Label]:
    """Each class's weight, from a pass of its own, if the classes are to be balanced."""
    totals = Counter[Label]()
    if settings.class_weight != "balanced":
        return totals
    infer_targets(sample, settings.task, {})  # refuses a regression before the pass
    if not source.repeatable:
        raise ValueError(
            "class_weight='balanced' has to count the classes first, but this data can be read "
            "only once. Pass the weights as a dict."
        )
    for rows in source.chunks(CALIBRATION_ROWS):
        labels, inverse = np.unique(labels_of(rows.y), return_inverse=True)
        totals.update(
            dict(zip(labels.tolist(), np.bincount(inverse, rows.weight).tolist(), strict=True))
        )
    return totals


def _looks_sorted(y: np.ndarray) -> bool:
    """Whether neighbouring targets are far closer in rank than those of shuffled rows would be."""
    ranks = np.unique(y, axis=0, return_inverse=True)[1].ravel().astype(np.float64)
    return bool(np.square(np.diff(ranks)).mean() <= 0.2 * ranks.var())
