"""The first stage: from a sample of the rows to fixed layers and an encoding of the targets."""

import copy
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.arrays import on_device
from torch_bls.data.inputs import InputForm
from torch_bls.data.rows import Rows, tempering
from torch_bls.data.source import Source
from torch_bls.data.targets import ClassTargets, Label, Targets, infer_targets
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.seeds import resolve_seed
from torch_bls.nn.table import TableEncoder
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.ridge.system import Problem, RidgeSystem
from torch_bls.selection.candidates import Candidates
from torch_bls.selection.kinds import candidates_for
from torch_bls.selection.recipe import Recipe
from torch_bls.selection.search import choose_recipe
from torch_bls.training.balance import Balance, class_totals
from torch_bls.training.layers import first_nodes
from torch_bls.training.sampling import calibration_sample, canonical, is_sorted
from torch_bls.training.settings import Settings
from torch_bls.training.streaming import WIRE_ROWS


@dataclass(frozen=True, kw_only=True)
class FitSetup:
    """What the settings and one row decide."""

    settings: Settings
    solver: RidgeSolver
    seed: int
    like: Tensor  # with the dtype and device of A
    backbone: FrozenFeatures | None  # the model's own copy
    columns: int  # of A, unless the calibration finds that it needs more

    @property
    def settings_to_repeat(self) -> Settings:
        """With the seed that was drawn, and the backbone as it was."""
        features = self.settings.features if self.backbone is None else self.backbone.module
        return replace(self.settings, seed=self.seed, features=features)

    def open_system(self, columns: int, meter: Meter) -> RidgeSystem:
        return self.solver.open_system(Problem.of_fit(columns, self.like), meter)


@dataclass(frozen=True, kw_only=True)
class CalibrationRows:
    """The calibration rows, ready for the layers."""

    form: InputForm
    encoder: TableEncoder | None
    x: Tensor
    rows: Rows
    may_drift: bool  # whether later rows are likely to lie beyond these
    targets: Targets


@dataclass(frozen=True, kw_only=True)
class Calibration:
    rows: Rows  # a few of them, for the solver
    form: InputForm
    recipe: Recipe
    nodes: Nodes
    targets: Targets


def calibrate(source: Source, setup: FitSetup, is_stream: bool) -> Calibration:
    sample = calibration_sample(source)
    totals = totals_to_balance(source, sample, setup, is_stream)
    prepared = prepare(sample, source, totals, setup, is_stream)
    return build(prepared, recipe_for(prepared, setup), setup)


def set_up(settings: Settings, source: Source) -> FitSetup:
    x, seed = source.first_row.x, resolve_seed(settings.seed)
    like = torch.zeros(0, dtype=settings.dtype, device=settings.device or source.device)
    backbone, width = _backbone(settings, source, like)
    enhancement, convolves = settings.enhancement_count, False
    if backbone is None:
        plain = _candidates(settings, source.form, x, True, seed)[0].default()
        width, enhancement = (
            getattr(plain.features, "nodes", plain.feature_nodes),
            plain.enhancement_nodes,
        )
        convolves = settings.may_convolve and isinstance(plain.features, Convolution)
    if settings.feature_nodes not in (None, width):
        raise ValueError(
            f"feature_nodes={settings.feature_nodes}, but the features module gives {width}. "
            "Leave feature_nodes out."
        )
    # The choice of ridge allows for float32's rounding; a ridge that was given might not.
    is_mixed = convolves and settings.ridge == "auto" and like.dtype.itemsize == 4
    return FitSetup(
        settings=settings,
        solver=settings.solver or LocalRidgeSolver("mixed" if is_mixed else "double"),
        seed=seed,
        like=like,
        backbone=backbone,
        columns=width + enhancement + 1,
    )


def totals_to_balance(
    source: Source, sample: Rows, setup: FitSetup, is_stream: bool
) -> Counter[Label]:
    if setup.settings.class_weight != "balanced":
        return Counter()
    infer_targets(sample, setup.settings.task, {})  # refuses a regression before the pass
    return class_totals(source, may_estimate=is_stream or source.has_earlier_rows)


def prepare(
    sample: Rows, source: Source, totals: Counter[Label], setup: FitSetup, is_stream: bool
) -> CalibrationRows:
    form = source.form
    assert form is not None
    weights, kinds = setup.settings.class_weight, form.kinds
    targets = infer_targets(
        sample, setup.settings.task, {} if isinstance(weights, str) else weights
    )
    if totals and isinstance(targets, ClassTargets):
        targets.class_weight = Balance().weights_for(totals)
    encoder = TableEncoder.learnt(sample.x, kinds) if kinds else None
    if encoder is not None and encoder.width == 0:
        raise ValueError(
            "No value comes more than twice in any column, so all look like identifiers or free "
            "text. Pass columns of numbers or categories, or tokenise the text for a backbone."
        )
    rows = canonical(sample.merged(), encoder)
    x = rows.x if encoder is None else encoder(rows.x)
    may_drift = is_stream or (not source.repeatable and is_sorted(sample))
    return CalibrationRows(
        form=form, encoder=encoder, x=x, rows=rows, targets=targets, may_drift=may_drift
    )


def recipe_for(prepared: CalibrationRows, setup: FitSetup) -> Recipe:
    x, targets = prepared.x, copy.deepcopy(prepared.targets)
    has_classes = isinstance(targets, ClassTargets)
    Y, weight = targets.encode(prepared.rows)
    weight = weight * tempering(prepared.rows.weight)
    if not weight.all():
        counted = torch.from_numpy(weight > 0)
        x, Y, weight = x[counted], Y[counted], weight[weight > 0]
    options = replace(setup.settings, features=setup.backbone or setup.settings.features)
    candidates = _candidates(options, prepared.form, x, has_classes, setup.seed)
    may_clip = not has_classes and not prepared.may_drift
    return choose_recipe(candidates, Y, weight, setup.like, may_clip)


def build(prepared: CalibrationRows, recipe: Recipe, setup: FitSetup) -> Calibration:
    is_ours = setup.settings.features == "conv"
    nodes = first_nodes(
        recipe, prepared.x, setup.like, prepared.encoder, prepared.form.shape, may_rescale=is_ours
    )
    form = prepared.form.calibrated(prepared.rows.x, recipe.time_axis, nodes.normaliser.mode)
    return Calibration(
        rows=prepared.rows[np.arange(min(WIRE_ROWS, len(prepared.rows)))],
        form=form,
        recipe=recipe,
        nodes=nodes,
        targets=prepared.targets,
    )


def _candidates(
    options: Settings, form: InputForm | None, x: Tensor, has_classes: bool, seed: int
) -> list[Candidates]:
    assert form is not None
    kinds = candidates_for(options, x, has_classes, seed, form.time_axis)
    # A table's named columns are no series, unless the user says so.
    return (
        [k for k in kinds if k.time_axis is None]
        if form.kinds and options.features == "auto"
        else kinds
    )


def _backbone(
    settings: Settings, source: Source, like: Tensor
) -> tuple[FrozenFeatures | None, int]:
    form, first = source.form, source.first_row.x
    if not settings.has_backbone or form is None:
        return None, 0
    if form.has_categories:
        raise ValueError(
            "A features module cannot read a table with text or categories. Leave features= out, "
            "or pass the module numbers."
        )
    try:
        module = copy.deepcopy(settings.features)
    except (RuntimeError, TypeError) as error:
        raise TypeError(
            f"The model keeps its own copy of the features module, which failed: {error}"
        ) from error
    assert not isinstance(module, str)
    is_integer = form.is_integer and settings.normalise in ("auto", "none")
    x = first.nan_to_num() if is_integer or form.fields else first.nan_to_num().to(like.dtype)
    return FrozenFeatures.probed(module, on_device(x, like.device), is_integer, form.fields)
