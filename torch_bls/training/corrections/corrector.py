"""Deciding, block by block, whether rows are summed or only correct the weights."""

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto.recipe import NodeRecipe
from torch_bls.judging.foreseen import FirstSightings, ForeseenScores
from torch_bls.judging.ridge_choice import best_sample_ridge
from torch_bls.judging.unseen import UnseenScores
from torch_bls.ridge.corrected import CorrectedSystem
from torch_bls.ridge.gram import spans
from torch_bls.ridge.system import SIGN_COLUMNS, RidgeSystem, raised_to_floor, row_lengths
from torch_bls.training.corrections.held_rows import Block, HeldRows
from torch_bls.training.corrections.likeness import Moments
from torch_bls.training.corrections.sizes import FEWEST_SUMMED, Sizes
from torch_bls.training.draft import Workspace

_LARGEST_SHARE = 0.5  # of what a worker sees of a block, that may be due to one row


class Corrector:
    """Rows go in through `add`. After `finish`, the workspace's system has learnt them all."""

    def __init__(self, workspace: Workspace, sizes: Sizes, recipe: NodeRecipe) -> None:
        self.sightings = FirstSightings()
        self._workspace = workspace
        self._sizes = sizes
        self._recipe = recipe
        self._rows_to_sum = sizes.sample_rows
        self._held: HeldRows | None = None
        self._has_paused = False
        self._is_paused = False
        self._nodes: Moments | None = None  # of all the rows that were learnt
        self._targets: Moments | None = None
        self._foreseen = ForeseenScores()
        self._is_even = True

    @property
    def foreseen(self) -> UnseenScores | None:
        """The latest scores that rows got before they were learnt, if those rows are like all."""
        return self._foreseen.latest() if self._is_even else None

    def add(self, block: Block) -> None:
        """The caller may reuse its A afterwards."""
        while len(block):
            if not self._rows_to_sum and self._held is None:
                self._sizes = self._sizes.within_memory(block.A)
            count = self._rows_to_sum or self._room()
            if self._rows_to_sum:
                self._rows_to_sum -= min(count, len(block))
                self._sum(block[:count], *self._moments(block[:count]))
            else:
                self._hold(block[:count])
            block = block[count:]

    def sum_next(self, rows: int) -> None:
        """Sum the rows that are held, and then at least so many more."""
        if self._held is not None and len(self._held):
            block = self._held.take_all()
            self._sum(block, *self._moments(block))
        self._held = None
        self._rows_to_sum = max(self._rows_to_sum, rows)

    def finish(self) -> None:
        held = self._held
        has_corrections = self._workspace.system.corrections is not None
        is_worthwhile = has_corrections or not self._sizes.is_auto
        if held is not None and len(held) >= self._sizes.fewest_rows and is_worthwhile:
            self._learn(held.take_all())
        self.sum_next(0)

    def _room(self) -> int:
        rows = self._sizes.correction_rows(self._workspace.system.rows) + self._sizes.held_back
        return rows - (0 if self._held is None else len(self._held))

    def _hold(self, block: Block) -> None:
        sizes = self._sizes
        if self._held is None:
            self._held = HeldRows(sizes.most_rows + sizes.held_back, block.A)
        with self._workspace.meter.phase("corrections"):
            self._held.add(block)
        if len(self._held) >= sizes.fewest_rows and not self._has_paused:
            # The sizes alone decide this moment, and it frees the memory that the sample took.
            self._pause()
        if not self._room():
            held = self._held.take_all()
            block = held[: -sizes.held_back]
            self._learn(block)
            self._held.keep(held[-sizes.held_back :])
            if not self._is_paused and len(block) < FEWEST_SUMMED:
                self.sum_next(max(0, FEWEST_SUMMED - len(held)))

    def _pause(self) -> None:
        if not self._is_paused:
            self._workspace.system.pause_rows()
        self._has_paused = True
        self._is_paused = True

    def _learn(self, block: Block) -> None:
        assert self._nodes is not None and self._targets is not None
        nodes, targets = self._moments(block)
        is_like = nodes.is_like(self._nodes) and targets.is_like(self._targets)
        self._is_even = self._is_even and is_like
        # Rows of one class say nothing of the ridge.
        may_correct = is_like and not self._targets.is_constant
        may_correct = may_correct and self._sizes.suit(len(nodes.sums), len(targets.sums))
        may_correct = may_correct and self._sizes.is_sample(self._nodes.effective_rows)
        growth = 1 + nodes.weight / self._nodes.weight
        if may_correct and self._corrects(block, growth):
            self._note(nodes, targets)
        else:
            self._sum(block, nodes, targets)

    def _corrects(self, block: Block, growth: float) -> bool:
        """Whether the block has been learnt by a step."""
        lengths = row_lengths(block.A)
        system = self._corrected_system()
        Y = block.Y[:, SIGN_COLUMNS:]
        scores = system.scores(block.A, Y.shape[1])
        root = torch.from_numpy(np.sqrt(block.weight))[:, None]
        self._foreseen.add(scores / root, Y / root, block.judging_weight)
        errors = Y - scores
        if self._workspace.solver.min_increment_rows > 1:
            # One row that is a little too large is not worth sending the whole block for.
            errors[_dominant_rows(errors * lengths[:, None], block)] /= 2
            if _dominant_rows(errors * lengths[:, None], block).any():
                return False
        return system.correct(block.A, block.Y, errors, float(lengths.square().sum()), growth)

    def _corrected_system(self) -> CorrectedSystem:
        has_new_sums = not self._is_paused
        self._pause()
        system = self._workspace.system
        if not isinstance(system, CorrectedSystem):
            system = CorrectedSystem(system, self._ridge_for(system))
            self._workspace.wrap(system)
        if has_new_sums or self._workspace.solver.is_outsourced:  # each verdict raises the floor
            ridge = raised_to_floor(system.ridge, system.smallest_ridge())
            if ridge > system.ridge:
                system.raise_ridge(ridge)
        return system

    def _ridge_for(self, system: RidgeSystem) -> float:
        """Whatever the user has asked for, which is applied to the corrected sums afterwards."""
        if system.corrections is not None:
            return system.corrections.ridge
        assert self._nodes is not None
        return best_sample_ridge(system, self._recipe, self._nodes.effective_rows)

    def _sum(self, block: Block, nodes: Moments, targets: Moments) -> None:
        system = self._workspace.system
        for low, high in spans(len(block), system.block_rows):
            system.add_rows(block.A[low:high], block.Y[low:high], block.weight[low:high])
        self._is_paused = False
        self._note(nodes, targets)

    def _moments(self, block: Block) -> tuple[Moments, Moments]:
        with self._workspace.meter.phase("corrections"):
            nodes = Moments.of(block.A, block.weight)
            return nodes, Moments.of(block.Y[:, SIGN_COLUMNS:], block.weight)

    def _note(self, nodes: Moments, targets: Moments) -> None:
        self._nodes = nodes if self._nodes is None else self._nodes + nodes
        self._targets = targets if self._targets is None else self._targets + targets


def _dominant_rows(parts: Tensor, block: Block) -> Tensor:
    """`parts` has the size of each row in each output's gradient, which a worker may combine."""
    _, distinct = np.unique(block.input_digests, return_inverse=True)
    merged = parts.new_zeros(distinct.max() + 1, parts.shape[1])
    merged.index_add_(0, torch.from_numpy(distinct), parts)
    U, spread, _ = torch.linalg.svd(merged, full_matrices=False)
    is_real = spread > spread[0] * torch.finfo(block.A.dtype).eps
    shares = U[:, is_real].square().sum(dim=1)
    return shares[distinct] > _LARGEST_SHARE
