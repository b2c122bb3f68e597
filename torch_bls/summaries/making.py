"""`summarise`: a pass over some rows that changes nothing."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch

from torch_bls.data.feed import Feed
from torch_bls.data.rows import Rows
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Targets
from torch_bls.errors import warn
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.ridge.system import Problem
from torch_bls.summaries.contents import Contents
from torch_bls.training.fitted import Fitted
from torch_bls.training.one_pass import weighted
from torch_bls.training.unknown_levels import UnknownLevels


def summarised(fitted: Fitted, feed: Feed) -> Contents:
    """Always in float64 and on this machine, since rounded sums would not subtract."""
    basis = fitted.basis
    nodes = basis.nodes
    targets = targets_to_sum_by(fitted, feed)
    problem = Problem(
        columns=nodes.columns, dtype=nodes.template.dtype, device=nodes.template.device
    )
    system = LocalRidgeSolver().open(problem, Meter())
    time_columns = list(basis.recipe.time_columns)
    dates = np.full((2, len(time_columns)), np.nan)
    for rows in chunks_to_sum(fitted, feed, system.block_rows):
        Y, weight = targets.encode(rows)
        system.add_rows(*weighted(nodes.matrix(rows.x), Y, weight), weight)
        if time_columns:
            dates = np.concatenate([dates, rows.x[:, time_columns].numpy()])
            dates = np.stack([np.fmin.reduce(dates), np.fmax.reduce(dates)])
    system.end_rows()

    sums = system.sums().with_gram()
    assert sums.gram is not None
    if not sums.trace:
        raise ValueError("No row has any weight: class_weight gives all their classes zero.")
    contents = Contents(
        digest=basis.digest(),
        labels=None,
        rows=sums.rows,
        factors=float(sums.rows),
        squared_factors=float(sums.rows),
        gram=sums.gram.cpu(),
        rhs=sums.rhs.cpu(),
        energy=sums.energy,
        dates=dates,
        gross_trace=sums.trace,
        gross_energy=float(sums.energy.sum()),
    )
    return _of_own_classes(contents, targets) if isinstance(targets, ClassTargets) else contents


def targets_to_sum_by(fitted: Fitted, feed: Feed) -> Targets:
    """A copy of the model's, under which a row's weight does not depend on other rows."""
    targets = fitted.basis.targets
    if fitted.require_history().balance is not None and isinstance(targets, ClassTargets):
        targets.class_weight = {}  # which change with every call, so that nothing would subtract
        if not feed.has_weights:
            warn(
                "class_weight='balanced' does not apply to a summary, which cannot know the other "
                "rows. Pass sample_weight, with a fixed weight for each class."
            )
    return targets


def chunks_to_sum(fitted: Fitted, feed: Feed, chunk_rows: int) -> Iterator[Rows]:
    """In the model's form, with a warning of what its layers cannot tell."""
    predictor = fitted.predictor
    source = Source(feed, predictor.form)
    predictor.warn_of_other_form(source.first_rows().x)
    unknown_levels = UnknownLevels(predictor.form)
    for rows in source.chunks(chunk_rows):
        unknown_levels.watch(predictor.nodes, rows.x)
        yield rows
    unknown_levels.warn_of_unknown_levels("Only the rows that set the layers give levels a column.")


def _of_own_classes(contents: Contents, targets: ClassTargets) -> Contents:
    """Sorted, and without those of the model that these rows lack."""
    columns = torch.tensor([each for each in targets.sorted_columns() if contents.energy[each] > 0])
    return replace(
        contents,
        labels=[targets.labels[column] for column in columns.tolist()],
        rhs=contents.rhs[:, columns],
        energy=contents.energy[columns],
    )
