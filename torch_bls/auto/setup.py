"""What the settings and a single row decide about a first fit."""

import copy
from dataclasses import dataclass, replace

import torch
from torch import Tensor, nn

from torch_bls.arrays import on_device
from torch_bls.auto.search.candidates import Candidates
from torch_bls.auto.search.kinds import candidates_for
from torch_bls.auto.settings import Settings
from torch_bls.data.inputs import InputForm
from torch_bls.data.ranks import Ranks
from torch_bls.data.source import Source
from torch_bls.nn.feature_map import Convolution
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.resampler import resampler_for
from torch_bls.nn.seeds import resolve_seed
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.solver import RidgeSolver

_CHEAP_COLUMNS = 2048  # up to which float32 saves too little to be worth its larger least ridge


@dataclass(frozen=True, kw_only=True)
class Setup:
    settings: Settings
    solver: RidgeSolver
    seed: int
    template: Tensor  # with the dtype and device of A
    backbone: FrozenFeatures | None  # the model's own copy
    columns: int  # of A, unless the calibration finds that it needs others

    def candidates(self, form: InputForm, x: Tensor, has_classes: bool) -> list[Candidates]:
        options = self.settings
        if self.backbone is not None:
            options = replace(options, features=self.backbone)
        return _candidates(options, form, x, has_classes, self.seed)


def set_up(settings: Settings, source: Source, is_ridge_auto: bool, ranks: Ranks) -> Setup:
    first_row = source.first_rows().x[:1]
    if source.form.has_text:
        first_row = first_row[:, : source.form.shape[0]]  # without the places for words
    seed = ranks.first(resolve_seed(settings.seed))
    template = torch.zeros(0, dtype=settings.dtype, device=settings.device or source.device)

    backbone = None
    is_own_convolution = False
    if settings.has_backbone:
        backbone, feature_nodes = _backbone(settings, source.form, first_row, template)
        ranks.copy_from_first(backbone)  # each rank may have initialised its module differently
        enhancement_nodes = settings.enhancement_count
    else:
        default = _candidates(settings, source.form, first_row, True, seed)[0].default()
        feature_nodes = getattr(default.features, "nodes", default.feature_nodes)
        enhancement_nodes = default.enhancement_nodes
        is_own_convolution = settings.may_convolve and isinstance(default.features, Convolution)
    if settings.feature_nodes not in (None, feature_nodes):
        raise ValueError(
            f"feature_nodes={settings.feature_nodes}, but the features module gives "
            f"{feature_nodes}. Leave feature_nodes out."
        )

    # An automatic ridge allows for float32's rounding; one that was given might not.
    columns = feature_nodes + enhancement_nodes + 1
    may_round = is_own_convolution or (settings.gram_rows is not None and columns > _CHEAP_COLUMNS)
    is_mixed = may_round and is_ridge_auto and template.dtype == torch.float32
    return Setup(
        settings=settings,
        solver=settings.solver or LocalRidgeSolver("mixed" if is_mixed else "double"),
        seed=seed,
        template=template,
        backbone=backbone,
        columns=columns,
    )


def _candidates(
    options: Settings, form: InputForm, x: Tensor, has_classes: bool, seed: int
) -> list[Candidates]:
    resampler = resampler_for(form.time_axis, form.shape)
    kinds = candidates_for(options, x, has_classes, seed, resampler)
    if form.kinds and options.features == "auto":
        # A table's named columns are no series, unless the user says so.
        return [kind for kind in kinds if kind.time_axis is None]
    return kinds


def _backbone(
    settings: Settings, form: InputForm, first_row: Tensor, template: Tensor
) -> tuple[FrozenFeatures, int]:
    """A frozen copy of the user's module, and how many nodes it gives."""
    if form.has_categories or form.has_text:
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
    assert isinstance(module, nn.Module)
    if not template.is_cpu and all(each.is_cpu for each in module.parameters()):
        module.to(template.device)
    is_integer = form.is_integer and settings.normalise in ("auto", "none")
    x = first_row.nan_to_num()
    if not is_integer and not form.fields:
        x = x.to(template.dtype)
    return FrozenFeatures.probed(module, on_device(x, template.device), is_integer, form.fields)
