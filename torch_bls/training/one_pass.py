"""The one pass: rows to nodes to a ridge system."""

import copy
from collections.abc import Iterator
from contextlib import closing
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto.sampling import canonical, few_of
from torch_bls.data.balance import added_totals, totals_of
from torch_bls.data.ranks import Ranks
from torch_bls.data.rows import Rows, concatenate, random_signs, rechunk, weight_caps
from torch_bls.data.source import rows_that_fit
from torch_bls.data.targets import ClassTargets
from torch_bls.judging.verdict import Verdict
from torch_bls.memory import zeros
from torch_bls.nn.levels import LevelBlock
from torch_bls.nn.row_blocks import BLOCK_ROWS
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.sums import Corrections, Sums
from torch_bls.ridge.system import SIGN_COLUMNS, Problem
from torch_bls.threads import allowed_threads
from torch_bls.training import late_levels
from torch_bls.training.basis import Basis
from torch_bls.training.call import Call
from torch_bls.training.corrections.corrector import Corrector
from torch_bls.training.corrections.held_rows import Block
from torch_bls.training.corrections.sizes import Sizes
from torch_bls.training.draft import Draft, Workspace
from torch_bls.training.drift import Drift
from torch_bls.training.fitted import form_for
from torch_bls.training.hearing import Hearing
from torch_bls.training.pooling import pooled_spellings
from torch_bls.training.progress import chunks_with_progress
from torch_bls.training.summary import FINGERPRINTS, Summary
from torch_bls.training.unknown_levels import UnknownLevels

_MOST_BLOCKS = 8  # of nodes at once, which bounds what further threads add to the memory


class Pass:
    """`run` adds every row to the system and to the draft, and returns the summary."""

    def __init__(self, draft: Draft, workspace: Workspace, call: Call, ranks: Ranks) -> None:
        self._draft = draft
        self._workspace = workspace
        self._call = call
        self._ranks = ranks
        self._form = draft.source.form
        self._meter = workspace.meter
        self._drift = Drift(draft.basis.nodes)
        self._unknown_levels = UnknownLevels(self._form)
        self._rows_before = workspace.system.rows
        self._rows_so_far = self._rows_before  # with those that the corrector still holds
        self._most_steps = 0  # of a series
        self._buffer: Tensor | None = None
        self._corrector = self._new_corrector()
        judging = call.feed.judging
        self._hearing = None if judging is None else Hearing(judging.by, draft, workspace)
        self._own_system = None if self._hearing is None else self._hearing.own_system()
        self._corrections: Corrections | None = None  # when the waiting rows were last noted

        # A step has a block of nodes for each thread, even where the system takes fewer rows.
        parallel_rows = BLOCK_ROWS * min(_MOST_BLOCKS, allowed_threads())
        self._step_rows = rows_that_fit(max(workspace.system.block_rows, parallel_rows), self._form)

    def run(self) -> Summary:
        draft = self._draft
        first_basis = draft.basis
        self._workspace.system.foresee_weights(self._call.feed.known_weights())
        self._prepare_system()
        if not self._form.kinds:  # only a table's system is opened again
            draft.even_rows = None
        if self._corrector is not None:
            draft.source.shuffle()
        progress = self._call.progress if self._ranks.rank == 0 else False
        with closing(chunks_with_progress(draft.source, self._step_rows, progress)) as chunks:
            if self._hearing is None:
                self._add_all(chunks)
            else:
                self._add_all(rechunk(self._hearing.first_rows(chunks), self._step_rows))
        verdicts = self._verdicts_of_waiting_rows()
        if self._ranks.size > 1 and draft.may_gain_levels:
            self._agree_on_levels(first_basis)
        self._workspace.system.end_rows()
        if draft.warns_of_drift:
            self._drift.warn_of_any()
            self._unknown_levels.warn_of_unmarked_gaps()
            self._unknown_levels.warn_of_unknown_levels(
                "A level is learnt once it has enough rows. If most stay rare, merge some."
            )
        nodes = draft.basis.nodes
        spellings = pooled_spellings(draft.source.level_names, nodes, self._ranks)
        form = self._form.with_longest(max(self._ranks.gather(self._most_steps)))
        return Summary(
            basis=replace(draft.basis, form=form_for(nodes, form, spellings)),
            sums=self._workspace.system,
            fingerprint=draft.fingerprint,
            kept=draft.kept,
            verdicts=verdicts,
            later_verdict=None if self._hearing is None else self._hearing.verdict_on_earlier(),
            foreseen=None if self._corrector is None else self._corrector.foreseen,
        )

    def _add_all(self, chunks: Iterator[Rows]) -> None:
        if self._form.kinds:
            self._add_windows(chunks)
        else:
            while (rows := self._next(chunks)) is not None:
                self._add_step(rows)
                del rows  # before the next chunk is gathered
        if self._corrector is not None:
            self._corrector.finish()
            self._forget_waiting_if_corrected()

    def _verdicts_of_waiting_rows(self) -> dict[float, Verdict]:
        """They are learnt too."""
        hearing = self._hearing
        if hearing is None or not hearing.has_waiting_rows:
            return {}
        system = self._own_system or self._workspace.system
        verdicts = {}
        if hearing.may_wait_at(system):
            system.pause_rows()
            verdicts = hearing.verdicts(system, self._call.ridge.given)
        self._own_system = None
        self._add_all(rechunk(hearing.waiting_rows(), self._step_rows))
        return verdicts

    def _prepare_system(self) -> None:
        system = self._workspace.system
        nodes = self._draft.basis.nodes
        step_bytes = self._step_rows * nodes.columns * nodes.template.itemsize
        system.make_room(2 * step_bytes)  # for a step's nodes, and for computing them
        has_increments = self._rows_before or self._corrector or self._hearing
        if has_increments and nodes.has_rare_nodes:
            system.foresee_rare_columns()
        self._budget_noise()

    def _new_corrector(self) -> Corrector | None:
        draft = self._draft
        if draft.gram_rows is None:
            return None
        known_rows = draft.source.feed.expected_rows()
        sizes = Sizes.of(draft.gram_rows, draft.basis.nodes, known_rows, self._workspace.solver)
        if sizes is None:
            return None
        return Corrector(self._workspace, sizes, draft.basis.recipe)

    def _next(self, parts: Iterator[Rows]) -> Rows | None:
        with self._meter.phase("data"):
            return next(parts, None)

    def _add_windows(self, chunks: Iterator[Rows]) -> None:
        """A table's new levels and gaps get their columns before the window that has them."""
        windows = late_levels.windows(chunks, rows_that_fit(late_levels.WINDOW_ROWS, self._form))
        while (window := self._next(windows)) is not None:
            indicators = self._new_indicators(window) if self._may_gain_columns() else None
            self._add_steps(window if indicators is None else self._widen(indicators, window))
            self._note_waiting(window)
            self._forget_waiting_if_corrected()

    def _agree_on_levels(self, common: Basis) -> None:
        """Each rank has given columns to the levels of its own shard. Now all get the same."""
        draft = self._draft
        nodes = common.nodes
        own = late_levels.gained_since(nodes, draft.basis.nodes)
        agreed = late_levels.of_all_shards(self._ranks.gather(own), nodes)
        if not agreed:
            return
        narrower = draft.basis.nodes
        missing = {level: size for level, size in agreed.items() if level not in own}
        if missing:
            sums = self._wider_sums(late_levels.block_of(missing, nodes))
        else:
            sums = self._workspace.system.sums()
        assert sums is not None

        own |= missing
        place_of = {level: nodes.columns + number for number, level in enumerate(own)}
        places = [*range(nodes.columns), *(place_of[level] for level in agreed)]
        factors = [1.0] * nodes.columns + [size / own[level] for level, size in agreed.items()]
        draft.basis = late_levels.with_indicators(common, late_levels.block_of(agreed, nodes))
        draft.kept.node_sample = None  # its rows have other columns
        self._workspace.open(len(places), nodes.template, sums.with_columns(places, factors))
        waiting = draft.kept.waiting
        if waiting is not None:
            self._unknown_levels.watch_again(narrower, draft.basis.nodes, waiting.x)
            draft.kept.waiting = late_levels.still_waiting(waiting, draft.basis.nodes, self._form)

    def _add_steps(self, window: Rows) -> None:
        for rows in rechunk([window], self._step_rows):
            self._add_step(rows)

    def _add_step(self, rows: Rows) -> None:
        nodes = self._draft.basis.nodes
        with self._meter.phase("data"):
            self._drift.watch(rows)
            if self._form.time_axis is not None:
                self._most_steps = max(self._most_steps, rows.x.shape[1 + self._form.time_axis])
            self._unknown_levels.watch(nodes, rows.x)
            self._unknown_levels.watch_gaps(nodes, rows.x)
        with self._meter.phase("features"):
            if self._buffer is None:
                template = nodes.template
                self._buffer = zeros(
                    self._step_rows, nodes.columns, template.dtype, template.device
                )
            A = nodes.matrix(rows.x, out=self._buffer[: len(rows)])
        block_rows = self._workspace.system.block_rows
        for low in range(0, len(rows), block_rows):
            self._add_block(rows[low : low + block_rows], A[low : low + block_rows])

    def _add_block(self, rows: Rows, A: Tensor) -> None:
        draft = self._draft
        with self._meter.phase("data"):
            Y, weight = draft.basis.targets.encode(rows)
            as_read = replace(rows, sameness=draft.basis.sameness)
            digests = as_read.digests()
            whole_digests = digests if as_read.sameness == rows.sameness else rows.digests()
            positions = self._ranks.positions(self._rows_so_far, len(rows))
            self._rows_so_far += len(rows)
            is_unseen = as_read.are_among(draft.basis.recipe.held_out_share)
            draft.kept.note(rows, A, positions, is_unseen)
            if draft.basis.recipe.time_columns:
                draft.kept.note_extremes(rows.x[:, : self._form.shape[0]].numpy())
            draft.fingerprint = (draft.fingerprint + rows.fingerprint(whole_digests)) % FINGERPRINTS
            if isinstance(draft.basis.targets, ClassTargets):
                draft.kept.note_by_class(rows, positions, is_unseen)
                draft.class_totals = added_totals([draft.class_totals, totals_of(rows)])
            if draft.basis.recipe.repeats_are_chance:
                digests = self._told_apart(rows, digests, positions)
            A, Y = weighted(A, _with_signs(Y, rows, digests), weight)
        if self._own_system is not None:
            self._own_system.add_rows(A, Y, weight)
        if self._corrector is None:
            self._workspace.system.add_rows(A, Y, weight)
            return
        with self._meter.phase("data"):
            may_judge = is_unseen & self._corrector.sightings.are_new(digests)
            judging_weight = may_judge * weight * weight_caps(rows.weight)
            block = Block(A, Y, weight, judging_weight, as_read.input_digests())
        self._corrector.add(block if weight.all() else block[weight > 0])

    def _told_apart(self, rows: Rows, digests: np.ndarray, positions: np.ndarray) -> np.ndarray:
        """Digests that give equal observations random signs of their own."""
        offsets = positions.astype(np.uint64)
        if self._form.kinds:
            # A waiting row must get the same signs again, when its position is no longer known.
            offsets[late_levels.lack_an_indicator(rows, self._draft.basis.nodes, self._form)] = 0
        return digests + offsets

    def _budget_noise(self) -> None:
        draft = self._draft
        if draft.even_rows is None and draft.kept.sample.is_empty:
            return

        def sample() -> tuple[Tensor, Tensor]:
            rows = draft.even_rows
            if rows is None:
                rows = few_of(canonical(draft.kept.sample.rows.merged(), draft.basis.nodes.encoder))
            Y, weight = copy.deepcopy(draft.basis.targets).encode(rows)
            return weighted(draft.basis.nodes.matrix(rows.x).cpu(), Y, weight)

        self._workspace.system.budget_noise(sample, min(self._call.ridge.given, default=None))

    @property
    def _is_under_way(self) -> bool:
        return self._workspace.system.rows > self._rows_before

    def _may_gain_columns(self) -> bool:
        solver = self._workspace.solver
        if not self._draft.may_gain_levels:
            return False
        if self._workspace.system.rows and not solver.takes_sums:
            return False
        # The moment at which the nodes grew would show a worker where in the rows a level came.
        return not (self._is_under_way and solver.shows_only_sizes)

    def _new_indicators(self, rows: Rows) -> LevelBlock | None:
        draft = self._draft
        earlier = None if self._is_under_way else draft.kept  # only a first window can be small
        workspace = self._workspace
        fewest_rows = workspace.solver.min_new_column_rows if workspace.system.rows else 0
        return late_levels.new_indicators(draft.basis, rows, earlier, fewest_rows)

    def _widen(self, indicators: LevelBlock, window: Rows) -> Rows:
        """Go on with a wider system. Returns the rows of the window that it still lacks."""
        draft = self._draft
        workspace = self._workspace
        if self._corrector is not None and self._is_under_way:
            self._corrector.sum_next(len(window))  # no sample so far has the new columns
        start = self._wider_sums(indicators)
        if start is not None and workspace.solver.min_new_column_rows > 1:
            # A chunk that had one row of a new level would show that row. Here they all add up.
            is_rare = late_levels.of_rarest_levels(window, indicators)
            if is_rare.any():
                start = self._summed_here(start, window[is_rare])
                window = window[~is_rare]
        workspace.open(draft.basis.nodes.columns, draft.basis.nodes.template, start)
        self._prepare_system()
        return window

    def _wider_sums(self, indicators: LevelBlock) -> Sums | None:
        """Add the block to the nodes. Returns any sums so far, with its columns."""
        draft = self._draft
        system = self._workspace.system
        draft.basis = late_levels.with_indicators(draft.basis, indicators)
        draft.kept.node_sample = None  # its rows lack the new columns
        self._buffer = None
        if not system.rows:
            return None
        if self._is_under_way:
            system.end_rows()
        gram_rows, rhs_rows = self._sums_of_waiting_rows(indicators)
        return system.sums().widened(gram_rows, rhs_rows, self._ridge_in_use())

    def _summed_here(self, start: Sums, rows: Rows) -> Sums:
        nodes = self._draft.basis.nodes
        problem = Problem.of_fit(nodes.columns, nodes.template)
        self._workspace.take(LocalRidgeSolver().open(problem, self._meter, start))
        self._add_steps(rows)
        self._workspace.system.end_rows()
        return self._workspace.system.sums()

    def _sums_of_waiting_rows(self, indicators: LevelBlock) -> tuple[Tensor, Tensor]:
        """UᵀA and UᵀY over the rows that were summed before the columns U were there."""
        nodes = self._draft.basis.nodes
        new_columns = indicators.nodes
        outputs = self._workspace.system.rhs.shape[1]
        gram_rows = zeros(new_columns, nodes.columns, torch.float64)
        rhs_rows = zeros(new_columns, outputs, torch.float64)
        waiting = self._draft.kept.waiting
        if waiting is None:
            return gram_rows, rhs_rows
        for rows in rechunk([waiting], self._step_rows):
            rows = rows[indicators.marks(rows.x).any(dim=1).numpy()]
            if not len(rows):
                continue
            Y, _ = copy.deepcopy(self._draft.basis.targets).encode(rows)
            A = nodes.matrix(rows.x).cpu()
            digests = replace(rows, sameness=self._draft.basis.sameness).digests()
            A, Y = weighted(A, _with_signs(Y, rows, digests), rows.weight)
            U = A[:, -new_columns:].double()
            gram_rows += U.T @ A.double()
            rhs_rows += U.T @ Y
        return gram_rows, rhs_rows

    def _ridge_in_use(self) -> float:
        earlier = self._draft.earlier
        if self._call.ridge.given:
            return min(self._call.ridge.given)
        return 0.0 if earlier is None else earlier.predictor.ridge

    def _forget_waiting_if_corrected(self) -> None:
        """Only a row that was summed can be given its part in a later column."""
        corrections = self._workspace.system.corrections
        if self._corrector is not None and corrections != self._corrections:
            self._draft.kept.waiting = None
            self._corrections = corrections

    def _note_waiting(self, window: Rows) -> None:
        draft = self._draft
        with self._meter.phase("data"):
            parts = []
            if draft.kept.waiting is not None:
                parts.append(draft.kept.waiting)
            if late_levels.still_waiting(window, draft.basis.nodes, self._form) is not None:
                _, weight = draft.basis.targets.encode(window)
                parts.append(replace(window, weight=weight)[weight > 0])
            if parts:
                rows = concatenate(parts)
                draft.kept.waiting = late_levels.still_waiting(
                    rows, draft.basis.nodes, self._form, self._ranks.size
                )


def _with_signs(Y: Tensor, rows: Rows, digests: np.ndarray) -> Tensor:
    signs = random_signs(digests, SIGN_COLUMNS)
    signs *= torch.from_numpy(np.sqrt(weight_caps(rows.weight)))[:, None]
    return torch.cat([signs, Y], dim=1)


def weighted(A: Tensor, Y: Tensor, weight: np.ndarray) -> tuple[Tensor, Tensor]:
    """Each row times the root of its weight. A is changed in place."""
    if (weight == 1).all():
        return A, Y
    root = torch.from_numpy(np.sqrt(weight))[:, None]
    return A.mul_(root.to(A.dtype).to(A.device)), Y * root
