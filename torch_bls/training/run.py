"""A fit: a basis, a summary of the rows under it, and solving; again if a worker loses the job."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Protocol

import torch

from torch_bls.arrays import full_precision
from torch_bls.data.balance import added_totals
from torch_bls.data.ranks import ALONE, Ranks
from torch_bls.data.targets import ClassTargets
from torch_bls.judging.rounding import warn_of_rounding
from torch_bls.judging.validation import require_readable
from torch_bls.memory import is_out_of_memory
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import RidgeSolver, with_restarts
from torch_bls.ridge.system import RidgeSystem
from torch_bls.threads import one_core
from torch_bls.training.call import Call
from torch_bls.training.draft import Draft, Workspace
from torch_bls.training.fitted import Fitted, History, TrainingState, form_for
from torch_bls.training.one_pass import Pass
from torch_bls.training.pooling import pooled
from torch_bls.training.solving import Solution, solve
from torch_bls.training.summary import Summary


class Plan(Protocol):
    """All in which a first fit, new rows and new nodes differ."""

    def begin(self, workspace: Workspace) -> Draft:
        """Open a system, and say what the pass starts from."""

    def review(self, draft: Draft, summary: Summary) -> None:
        """After the pass: act on what only all the rows together show."""


def run(plan: Plan, call: Call, solver: RidgeSolver, ranks: Ranks = ALONE) -> Fitted:
    meter = Meter()

    def attempt() -> Fitted:
        workspace = Workspace(solver, meter)
        try:
            draft = plan.begin(workspace)
            if call.validation is not None:
                require_readable(call.validation, form_for(draft.basis.nodes, draft.basis.form, {}))
            summary = Pass(draft, workspace, call, ranks).run()
            if ranks.size > 1:
                summary = _with_other_ranks(summary, draft, workspace, ranks)
            plan.review(draft, summary)
            targets = summary.basis.targets
            if draft.balance is not None and isinstance(targets, ClassTargets):
                balance = draft.balance.after(draft.class_totals, targets.class_weight)
                summary = replace(summary, balance=balance)
            solution = solve(summary, call.ridge, call.validation, draft.earlier, ranks)
            basis = summary.basis
            warn_of_rounding(solution.report, workspace.system.rounding, basis.form, basis.nodes)
            return _fitted(solution, summary, draft, workspace.system, call)
        except BaseException as error:
            workspace.close()
            if is_out_of_memory(error):
                raise MemoryError(
                    "The fit ran out of memory. Use fewer nodes (feature_nodes and "
                    "enhancement_nodes) or smaller inputs, or allow the process more memory."
                ) from error
            raise

    return with_restarts(attempt, meter, call.can_repeat)


def _with_other_ranks(own: Summary, draft: Draft, workspace: Workspace, ranks: Ranks) -> Summary:
    with workspace.meter.phase("all-reduce"):
        summary = pooled(own, ranks)
        draft.class_totals = added_totals(ranks.gather(draft.class_totals))
    nodes = summary.basis.nodes
    workspace.open(nodes.columns, nodes.template, start=summary.own_sums())
    return replace(summary, sums=workspace.system)


def _fitted(
    solution: Solution, summary: Summary, draft: Draft, system: RidgeSystem, call: Call
) -> Fitted:
    basis = summary.basis
    basis.nodes.cache = None
    history = History(
        recipe=basis.recipe,
        targets=basis.targets,
        rows=summary.rows,
        fingerprint=summary.fingerprint,
        ridge_is_auto=call.ridge.is_auto,
        balance=summary.balance,
        is_repeatable=draft.earlier is None or draft.earlier.require_history().is_repeatable,
    )
    assert summary.kept is not None
    state = TrainingState(
        sums=system.park(),
        kept=summary.kept,
        tuned_trace=solution.tuned_trace,
        verdict=solution.verdict,
        young=draft.young,
        cache=draft.cache,
    )
    return Fitted(
        predictor=solution.predictor, history=history, report=solution.report, state=state
    )


@contextmanager
def training_mode() -> Iterator[None]:
    """What holds throughout a call that trains."""
    with torch.no_grad(), full_precision(), one_core():
        yield
