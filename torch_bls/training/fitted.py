"""The outcome of a fit or an increment."""

import copy
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.arrays import full_precision, is_recording, is_transformed, needs_graph, widest_float
from torch_bls.auto.recipe import NodeRecipe
from torch_bls.data.balance import Balance
from torch_bls.data.inputs import InputForm
from torch_bls.data.kept_rows import KeptRows
from torch_bls.data.series import warn_of_odd_series
from torch_bls.data.tables.recorded import coded_tensor
from torch_bls.data.tables.recovery import with_guessed_levels
from torch_bls.data.tables.schema import LevelNames, Schema
from torch_bls.data.targets import Targets
from torch_bls.data.unlabelled import input_batches
from torch_bls.errors import listed, warn
from torch_bls.judging.verdict import Verdict
from torch_bls.memory import CPU
from torch_bls.nn.cache import FeatureCache
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.familiarity import Familiarity
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.horizon import Horizon, matrix_within
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.readout import ClassReadout, MultiLabelReadout, Readout, ValueReadout
from torch_bls.nn.row_blocks import in_blocks
from torch_bls.ridge.report import Report
from torch_bls.ridge.sums import Sums
from torch_bls.ridge.system import RemoteSystem
from torch_bls.threads import is_forked, one_core
from torch_bls.training.basis import Basis
from torch_bls.training.growth.young_stream import YoungStream
from torch_bls.training.summary import Summary
from torch_bls.training.unknown_levels import UnknownLevels

_FEWEST_MISSES = 1.95  # rows that should lie outside an interval; two, less rounding


@dataclass(frozen=True, kw_only=True)
class Predictor:
    """All that prediction needs."""

    form: InputForm
    nodes: Nodes
    readout: Readout
    ridge: float
    horizon: Horizon | None = None
    familiarity: Familiarity | None = None

    @property
    def modules(self) -> dict[str, nn.Module]:
        """By their names in a model's state_dict."""
        parts = {
            "nodes": self.nodes,
            "readout": self.readout,
            "horizon": self.horizon,
            "familiarity": self.familiarity,
        }
        return {name: module for name, module in parts.items() if module is not None}

    def differentiable_matrix(self, x: Tensor) -> Tensor:
        return self.nodes(x) if self.horizon is None else self.horizon(self.nodes, x)

    def matrix(self, x: Tensor) -> Tensor:
        return matrix_within(self.horizon, self.nodes, x)

    @torch.no_grad()
    @full_precision()
    def scores(self, batches: Iterable[Tensor]) -> Tensor:
        """For inputs that are converted already, in bounded memory."""
        parts = []
        unknown_levels = UnknownLevels(self.form)
        for x in batches:
            if len(x):
                self.warn_of_odd_inputs(x)
                unknown_levels.watch(self.nodes, x)
                parts.append(self._in_blocks(lambda block: self.readout(self.matrix(block)), x))
        unknown_levels.warn_of_unknown_levels(
            "Check their spelling, or teach them with partial_fit."
        )
        if not parts:
            return self.readout(self.nodes.template.new_zeros(0, self.nodes.columns))
        return torch.cat(parts)

    def _in_blocks(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        return in_blocks(function, x, self.nodes.pace)

    def threads(self) -> AbstractContextManager[None]:
        """For all of a prediction. A backbone keeps torch's threads, where that is safe."""
        if is_recording() or (self.nodes.backbone is not None and not is_forked()):
            return nullcontext()
        return one_core()

    def scores_of(self, data: Any, *, keeps_graph: bool = False) -> Tensor:
        """For anything that `predict` takes."""
        given = data.values() if self.form.fields and isinstance(data, Mapping) else [data]
        tensors = [each for each in given if isinstance(each, Tensor)]
        if tensors:
            must_keep_graph = is_recording() or is_transformed()
            if must_keep_graph or (keeps_graph and any(map(needs_graph, tensors))):
                with full_precision():
                    return self.readout(self.nodes_of(data))
        return self.scores(input_batches(data, self.form))

    def nodes_of(self, x: Any) -> Tensor:
        """A of one batch as it was given, with its graph."""
        form = self.form
        hides_values = is_recording() or is_transformed()
        is_table = isinstance(x, Tensor) and form.schema and form.kinds
        if is_table and (hides_values or (needs_graph(x) and not form.has_text)):
            inputs = coded_tensor(x, self.spelled_schema())
        else:
            inputs = form.convert(x, "The input", to_predict=True)
        if not (hides_values or inputs.is_meta):
            self.warn_of_odd_inputs(inputs)
        with full_precision():
            return self.differentiable_matrix(inputs)

    @torch.no_grad()
    @full_precision()
    def unfamiliarity(self, batches: Iterable[Tensor]) -> Tensor:
        """Likewise. It gives no warning of odd inputs, since that is what it is asked for."""
        familiarity = self.require_familiarity()

        def of_block(x: Tensor) -> Tensor:
            A = self.matrix(x)
            return familiarity(self.nodes, x, A, self.readout(A))

        parts = [self._in_blocks(of_block, x) for x in batches if len(x)]
        return torch.cat([self.nodes.template.new_zeros(0), *parts])

    def require_familiarity(self) -> Familiarity:
        if self.familiarity is None:
            raise ValueError(
                "This model lacks what unfamiliarity needs. If it was saved in a format before 5, "
                "fit it again, or call add_nodes, which measures it. If its classes have changed "
                "while it had no rows of its own, pass validation= to partial_fit or fit_summary."
            )
        return self.familiarity

    def warn_of_odd_inputs(self, x: Tensor) -> None:
        """That are to be predicted."""
        self.warn_of_other_form(x)
        if self.form.time_axis is not None and len(x):
            warn_of_odd_series(x.detach(), self.form.time_axis, self.form.steps)

    def warn_of_other_form(self, x: Tensor) -> None:
        self.form.warn_of_other_scale(x)
        if self.nodes.resampler is not None and self.nodes.needs_one_length:
            self.nodes.resampler.warn_of_stretching(x)

    def spelled_schema(self) -> Schema:
        """For a graph, which cannot hash a level."""
        assert self.form.schema is not None
        schema, unspelled = with_guessed_levels(self.form.schema, self.nodes.known_levels)
        if unspelled:
            warn(
                f"The model has only hashes of the levels of {listed(unspelled)}, so the recorded "
                "graph knows them only as model.encode_table gives them."
            )
        return schema

    def calibrated_readout(self) -> ClassReadout | MultiLabelReadout:
        readout = self.readout
        if not isinstance(readout, ClassReadout | MultiLabelReadout):
            raise ValueError(
                "This model is a regression, so it has no probabilities. If the targets are "
                "classes, fit with task='classification' or task='multilabel'."
            )
        if readout.sharpness is None:
            raise ValueError(
                "This model was saved in format 1, without the calibration that probabilities "
                "need. Fit it again; or call add_nodes or partial_fit, which calibrate it."
            )
        return readout

    def margin(self, coverage: float) -> Tensor:
        """Half the width of each output's interval."""
        if not checks.real_number("coverage", coverage) < 1:
            raise ValueError(f"coverage is a share below 1, such as 0.9, not {coverage}.")
        readout = self.readout
        if isinstance(readout, ClassReadout | MultiLabelReadout):
            raise ValueError(
                "This model predicts labels, so it has probabilities and no intervals. If the "
                "targets are values, fit with task='regression'."
            )
        if readout.misses is None:
            raise ValueError(
                "This model was saved in a format before 4, without the residuals that intervals "
                "need. Fit it again, or call add_nodes, which measures them."
            )
        rows = readout.judging_rows
        if rows is not None and rows * (1 - coverage) < _FEWEST_MISSES and not is_recording():
            warn(
                f"This interval comes from the errors of only {rows:,.0f} row(s), too few "
                f"for a coverage of {coverage:g}: it may be far too narrow. That needs about "
                f"{_FEWEST_MISSES / (1 - coverage):,.0f}; fit on more rows, or ask for less."
            )
        return readout.margin(float(coverage))

    def weight_in_target_units(self) -> Tensor:
        readout = self.readout
        if not isinstance(readout, ValueReadout):
            return readout.weight
        weight = readout.weight * readout.scale
        weight[self.nodes.intercept_column] += readout.offset
        return weight

    def leave_inference_mode(self) -> None:
        """Tensors that were made in it could never be part of a graph."""
        modules = (part for module in self.modules.values() for part in module.modules())
        with torch.inference_mode(False):
            for module in modules:
                own = [
                    *module.named_buffers(recurse=False),
                    *module.named_parameters(recurse=False),
                ]
                for name, tensor in own:
                    if tensor.is_inference():
                        setattr(module, name, _ordinary(tensor))

    def move_to(self, device: torch.device) -> None:
        for module in self.modules.values():
            if widest_float(device) != torch.float64:
                module.float()
            module.to(device)


@dataclass(frozen=True, kw_only=True)
class History:
    """The little that an increment must know about earlier fits."""

    recipe: NodeRecipe
    targets: Targets
    rows: int
    fingerprint: int
    ridge_is_auto: bool
    balance: Balance | None = None
    # Whether a pass over the same rows would give the sums again: not after a decay or a summary.
    is_repeatable: bool = True


@dataclass(frozen=True, kw_only=True)
class TrainingState:
    """What `partial_fit` needs beside that. It is as sensitive as the data."""

    sums: Sums | RemoteSystem
    kept: KeptRows
    tuned_trace: float  # of the Gram matrix, when the ridge and the probabilities were last set
    verdict: Verdict | None = None  # if groups or the time have judged the model
    young: YoungStream | None = None
    cache: FeatureCache = field(default_factory=FeatureCache)  # of a backbone

    def to(self, device: torch.device) -> "TrainingState":
        """With the sums where a model on that device would have made them."""
        sums = self.sums
        if isinstance(sums, Sums):
            sums = sums.to(device if widest_float(device) == torch.float64 else CPU)
        return replace(self, sums=sums, cache=FeatureCache())

    def close(self) -> None:
        """Free the sums, if a worker holds them."""
        if isinstance(self.sums, RemoteSystem):
            self.sums.close()


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """An increment makes a new one and changes nothing in the old, so a failure loses nothing."""

    predictor: Predictor
    history: History | None = None
    report: Report | None = None
    state: TrainingState | None = None

    @property
    def basis(self) -> Basis:
        """With a copy of the targets' coding, to which a pass may add classes."""
        history = self.require_history()
        return Basis(
            form=self.predictor.form,
            nodes=self.predictor.nodes,
            targets=copy.deepcopy(history.targets),
            recipe=history.recipe,
        )

    @property
    def summary(self) -> Summary:
        """Of all the rows so far."""
        basis = self.basis
        if self.state is None:
            raise ValueError(
                "partial_fit needs the training state, which this model has dropped, or was saved "
                "or copied without. Fit again on all the data. A model keeps its state across "
                "save(path, training_state=True)."
            )
        fingerprint = self.require_history().fingerprint
        return Summary(
            basis=basis, sums=self.state.sums, fingerprint=fingerprint, kept=self.state.kept
        )

    def require_history(self) -> History:
        if self.history is None:
            raise ValueError(
                "This model came from a state_dict, which holds only what prediction needs. To go "
                "on learning, write the original with model.save(path, training_state=True), and "
                "open that with torch_bls.load."
            )
        return self.history


def _ordinary(tensor: Tensor) -> Tensor:
    clone = tensor.detach().clone()
    return nn.Parameter(clone, requires_grad=False) if isinstance(tensor, nn.Parameter) else clone


def form_for(nodes: Nodes, form: InputForm, names: LevelNames) -> InputForm:
    """With the levels that the nodes know, and the columns that they do without.

    For an image layer, with the sides along which other images are resized.
    """
    layer = nodes.first_features
    if isinstance(layer, ConvFeatureLayer) and form.time_axis is None:
        return replace(form, sides=(1, 2) if layer.channel_axis(form.shape) == 0 else (0, 1))
    if form.schema is None:
        return form
    schema = form.schema.knowing(nodes.known_levels, nodes.unused_columns, names)
    return replace(form, schema=schema)


def caching(backbone: FrozenFeatures | None, cache: FeatureCache) -> AbstractContextManager[None]:
    return nullcontext() if backbone is None else backbone.caching(cache)
