"""The part that `groups=` and `time=` have in a pass.

In a pass over every row, the held-out rows wait, judge the fit of the others, and are then learnt.
In an increment, the rows of new groups, or all by time, judge the model as it was.

The search is judged by other groups where there are enough, since the best of many recipes has been
lucky with its judges.
"""

import functools
from collections.abc import Iterable, Iterator

import numpy as np
import torch
from torch import Tensor

from torch_bls.data.judging_keys import JudgedBy
from torch_bls.data.reservoir import Reservoir
from torch_bls.data.rows import Rows
from torch_bls.data.source import CALIBRATION_ROWS, rows_that_fit
from torch_bls.data.targets import ClassTargets
from torch_bls.errors import warn
from torch_bls.judging.trends import horizon_of
from torch_bls.judging.verdict import JUDGING_ROWS, Judges, Verdict, with_groups
from torch_bls.nn.horizon import matrix_within
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.system import SIGN_COLUMNS, Problem, RidgeSystem
from torch_bls.training.draft import Draft, Workspace


class Hearing:
    def __init__(self, by: JudgedBy, draft: Draft, workspace: Workspace) -> None:
        self._by = by
        self._draft = draft
        self._workspace = workspace
        self._judges = Reservoir(rows_that_fit(JUDGING_ROWS, draft.source.form))
        self._known_groups = draft.kept.groups
        self._is_increment = workspace.system.rows > 0
        if by == "groups":
            self._warn_of_known_groups()

    def own_system(self) -> RidgeSystem | None:
        """For a fit of few rows. A worker could tell too much from the few that would come late."""
        if self._draft.held_out is None or not self._workspace.solver.is_outsourced:
            return None
        expected_rows = self._draft.source.feed.expected_rows() or CALIBRATION_ROWS
        if not self._draft.has_few_rows and expected_rows >= CALIBRATION_ROWS:
            return None
        nodes = self._draft.basis.nodes
        problem = Problem.of_fit(nodes.columns, nodes.template)
        return LocalRidgeSolver().open(problem, self._workspace.meter)

    def first_rows(self, chunks: Iterable[Rows]) -> Iterator[Rows]:
        """Those that do not wait. Any that can judge are noted."""
        draft = self._draft
        for rows in chunks:
            can_judge = self._can_judge(rows)
            positions = self._judges.seen + can_judge.cumsum() - 1
            self._judges.add(rows, positions, among=np.flatnonzero(can_judge))
            if self._by == "groups" and rows.keys is not None:
                draft.kept.groups = with_groups(draft.kept.groups, rows.keys)
            if self._is_increment or not can_judge.any():
                yield rows
            elif not can_judge.all():
                yield rows[~can_judge]

    @property
    def has_waiting_rows(self) -> bool:
        return not self._is_increment and not self._judges.is_empty

    def may_wait_at(self, system: RidgeSystem) -> bool:
        """Whether the waiting rows are enough to hide each other in an increment."""
        fewest = self._workspace.solver.min_increment_rows
        if system is not self._workspace.system or self._judges.seen >= fewest:
            return True
        warn(
            f"{self._by}= held out only {self._judges.seen} row(s). Under min_increment_rows="
            f"{fewest}, a worker could single them out, so the model is judged only on rows like "
            "its own."
        )
        return False

    def waiting_rows(self) -> Iterator[Rows]:
        """If they are too many to have been kept, the data is read again."""
        if self._judges.seen <= self._judges.size:
            yield self._judges.rows
            return
        for rows in self._draft.source.chunks(CALIBRATION_ROWS):
            is_held_out = self._can_judge(rows)
            if is_held_out.any():
                yield rows[is_held_out]

    def verdicts(self, system: RidgeSystem, given: tuple[float, ...]) -> dict[float, Verdict]:
        """On the rows so far: for each given ridge, or for the best."""
        basis = self._draft.basis
        outputs = system.rhs.shape[1] - SIGN_COLUMNS
        with system.meter.phase("ridge"):
            horizon = horizon_of(basis.nodes, basis.recipe.time_columns, self._draft.kept)
            matrix = functools.partial(matrix_within, horizon, basis.nodes)
            judges = Judges(self._judges.rows, self._by, basis.targets, outputs, matrix)
        if len(judges) < 2:
            warn(
                f"{self._by}= held out too few rows, or too few of a class that the others have, "
                "so the model is judged only on rows like its own."
            )
            return {}
        return judges.of_ridges(system, given)

    def verdict_on_earlier(self) -> Verdict | None:
        """After an increment's pass."""
        earlier = self._draft.earlier if self._draft.may_judge_earlier else None
        if not self._is_increment or earlier is None or self._judges.is_empty:
            return None
        predictor = earlier.predictor
        W: Tensor = predictor.readout.weight
        earlier_targets = earlier.require_history().targets
        if isinstance(earlier_targets, ClassTargets):
            W = W[:, torch.tensor(earlier_targets.sorted_columns()).argsort()]
        targets = self._draft.basis.targets
        with self._workspace.meter.phase("ridge"):
            judges = Judges(self._judges.rows, self._by, targets, W.shape[1], predictor.matrix)
            return judges.of(W) if len(judges) else None

    def _warn_of_known_groups(self) -> None:
        """The two ways in which a model may know a group that is to judge it as new."""
        column = self._draft.source.feed.key_column
        schema = self._draft.source.form.schema
        columns = () if schema is None else schema.columns
        if any(each.name == column and each.kind != "ignored" for each in columns):
            warn(
                f"The column {column!r} stays an input, since the first fit took it for one. To "
                f"leave it out, fit again with groups={column!r}."
            )
        if self._is_increment and self._known_groups is None:
            warn(
                "The earlier rows were learnt without groups=, so all these groups count as new. "
                "If the model has met some of them, its estimate is too high: pass groups= in "
                "every call."
            )

    def _can_judge(self, rows: Rows) -> np.ndarray:
        held_out = self._draft.held_out
        if held_out is not None:
            return held_out.has(rows)
        if not self._is_increment or rows.keys is None:
            return np.zeros(len(rows), bool)
        if self._by == "time" or self._known_groups is None:
            return ~np.isnan(rows.keys)
        return ~np.isin(rows.keys, self._known_groups)
