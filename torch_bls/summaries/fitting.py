"""`fit_summary`: the same layers, with weights from a summary alone."""

from dataclasses import replace

import numpy as np
import torch

from torch_bls.arrays import widest_float
from torch_bls.data.feed import Feed
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.targets import ClassTargets
from torch_bls.errors import listed, warn
from torch_bls.memory import CPU, require_square_matrices
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.ridge.singular import fixed_probes
from torch_bls.ridge.sums import Rounding, Sums
from torch_bls.ridge.system import SIGN_COLUMNS, Problem
from torch_bls.summaries.contents import Contents
from torch_bls.training.basis import Basis
from torch_bls.training.call import RidgeRequest
from torch_bls.training.fitted import Fitted, TrainingState
from torch_bls.training.solving import solve
from torch_bls.training.summary import Summary


class ImpossibleSums(ValueError):
    """No rows could have them."""


def fitted_to(
    earlier: Fitted, contents: Contents, request: RidgeRequest, validation: Feed | None
) -> Fitted:
    """On this machine, which has the whole Gram matrix already."""
    basis = _basis_for(contents, earlier.basis)
    history = earlier.require_history()
    if history.balance is not None and isinstance(basis.targets, ClassTargets):
        basis.targets.class_weight = {}  # as the summary's rows were summed
    nodes = basis.nodes
    require_square_matrices(2, nodes.columns)
    device = nodes.template.device if widest_float(nodes.template.device) == torch.float64 else CPU
    problem = Problem.of_fit(nodes.columns, nodes.template)
    system = LocalRidgeSolver().open(problem, Meter(), start=_sums(contents, device))
    kept = KeptRows.forgotten(basis.form, contents.rows)
    if basis.recipe.time_columns:
        kept.extremes = np.full((2, basis.form.shape[0]), np.nan)
        kept.extremes[:, list(basis.recipe.time_columns)] = contents.dates
    summary = Summary(basis=basis, sums=system, fingerprint=0, kept=kept)
    solution = solve(summary, request, validation, replace(earlier, state=None))

    totals = summary.class_totals
    history = replace(
        history,
        targets=basis.targets,
        rows=contents.rows,
        fingerprint=0,
        ridge_is_auto=request.is_auto,
        balance=history.balance and replace(history.balance, counted=totals, summed=totals),
        is_repeatable=False,
    )
    state = TrainingState(sums=system.sums(), kept=kept, tuned_trace=solution.tuned_trace)
    return Fitted(
        predictor=solution.predictor, history=history, report=solution.report, state=state
    )


def _basis_for(contents: Contents, basis: Basis) -> Basis:
    contents.require_like(basis.digest(), basis.nodes.columns, "This model and the summary")
    if not (contents.rows and len(contents.energy)):
        raise ValueError("The summary has no rows left to learn from.")
    targets = basis.targets
    if isinstance(targets, ClassTargets):
        fits = contents.labels is not None
    else:
        fits = contents.labels is None and len(contents.energy) == len(targets.offset)
    if not fits or contents.dates.shape[1] != len(basis.recipe.time_columns):
        raise ValueError("The summary is damaged: its outputs or dates do not fit its layers.")
    if contents.labels is None:
        return basis
    basis.with_labels([*basis.labels, *contents.labels])  # which refuses labels of another kind
    lost = sorted(set(basis.labels) - set(contents.labels))
    if lost:
        warn(
            f"The summary has no row of the class(es) {listed(list(map(str, lost)))}, so the model "
            "no longer has them. To keep them, add a summary of their rows."
        )
    return basis.with_labels(contents.labels)


def _sums(contents: Contents, device: torch.device) -> Sums:
    """With sums of random signs, by which a ridge is chosen.

    Those of real rows have the covariance G. So has any factor of G times random signs.
    """
    factor = contents.factor()
    if factor is None:
        raise ImpossibleSums("No rows could have this summary's sums. Make it again from its rows.")
    signs = fixed_probes(len(contents.gram), SIGN_COLUMNS, CPU).sign()
    counted_rows = contents.counted_rows
    return Sums(
        rows=contents.rows,
        faded_rows=contents.rows - counted_rows,
        trace=float(contents.gram.trace()),
        rhs=torch.cat([factor.lower.tril() @ signs, contents.rhs], dim=1).to(device),
        energy=torch.cat(
            [contents.energy.new_full((SIGN_COLUMNS,), counted_rows), contents.energy]
        ),
        gram=contents.gram.to(device),
        rounding=Rounding(least_ridge=2 * factor.ridge),
    )
