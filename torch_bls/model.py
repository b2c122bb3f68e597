"""The Broad Learning System as a module, and the two ways to get one: `fit` and `load`."""

import copy
import dataclasses
import functools
import os
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.arrays import full_precision, is_recording
from torch_bls.auto.settings import GramRows, Ridge, Settings, check_solver
from torch_bls.checkpoint import file, layout, pickling
from torch_bls.checkpoint.rows import prefixed
from torch_bls.checkpoint.training_state import local_state_of
from torch_bls.data.feed import Feed
from torch_bls.data.judging_keys import Judging
from torch_bls.data.ranks import ALONE, ranks_of
from torch_bls.data.unlabelled import input_batches
from torch_bls.nn.readout import ValueReadout
from torch_bls.nn.saved import within
from torch_bls.ridge.report import Report
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.summaries.fitting import fitted_to
from torch_bls.summaries.making import summarised
from torch_bls.summaries.summary import Summary
from torch_bls.threads import is_forked, one_core, turn_at
from torch_bls.training.agreement import require_same_call
from torch_bls.training.call import Call, RidgeRequest
from torch_bls.training.description import describe_recipe
from torch_bls.training.first_fit import first_fit
from torch_bls.training.fitted import Fitted, Predictor
from torch_bls.training.growth.forgetting import checked_decay, without_rows
from torch_bls.training.growth.new_nodes import add_nodes
from torch_bls.training.growth.new_rows import add_rows
from torch_bls.training.run import training_mode

Method = TypeVar("Method", bound=Callable[..., Any])


def _in_turn(method: Method) -> Method:
    """Calls that change or save a model wait for each other. Predictions wait for nothing."""

    @functools.wraps(method)
    def waiting(model: "BLS", *arguments: Any, **options: Any) -> Any:
        with turn_at(model), one_core():
            return method(model, *arguments, **options)

    return cast(Method, waiting)


def _safe_threads() -> AbstractContextManager[None]:
    """torch's own, as any module has them, except where they would hang."""
    return one_core() if not is_recording() and is_forked() else nullcontext()


def _are_equal(own: Any, other: Any) -> bool:
    if not (isinstance(own, Tensor) and isinstance(other, Tensor)) or own.is_meta or other.is_meta:
        return False
    return own.dtype == other.dtype and torch.equal(own, other.to(own.device))


class BLS(nn.Module):
    """Fixed feature and enhancement nodes, and output weights found by ridge regression.

    It starts unfitted, and `torch_bls.fit` explains its settings. A call that fails leaves the
    model as it was.

    >>> model = torch_bls.BLS(enhancement_nodes=20)
    >>> for rows in torch.randn(2, 100, 4):
    ...     model = model.partial_fit((rows, rows[:, 0] > 0))
    >>> model.report.rows
    200
    """

    layout: Tensor

    def __init__(
        self,
        *,
        feature_nodes: int | None = None,
        enhancement_nodes: int | None = None,
        features: str | nn.Module = "auto",
        feature_activation: str = "linear",
        enhancement_activation: str = "auto",
        normalise: str = "auto",
        ridge: Ridge = "auto",
        gram_rows: GramRows = None,
        keep_rows: bool = True,
        task: str = "auto",
        class_weight: Mapping[Any, float] | str | None = None,
        solver: RidgeSolver | None = None,
        seed: int | None = None,
        columns: Mapping[Any, str] | None = None,
        gaps: Any = None,
        dtype: torch.dtype = torch.float32,
        device: torch.device | str | None = None,
    ) -> None:
        super().__init__()
        self._settings = Settings(
            feature_nodes=feature_nodes,
            enhancement_nodes=enhancement_nodes,
            features=features,
            feature_activation=feature_activation,
            enhancement_activation=enhancement_activation,
            normalise=normalise,
            ridge=ridge,
            gram_rows=gram_rows,
            keep_rows=keep_rows,
            task=task,
            class_weight=class_weight,
            solver=solver,
            seed=seed,
            columns=columns,
            gaps=gaps,
            dtype=dtype,
            device=device,
        )
        self._fitted: Fitted | None = None
        self.register_buffer("layout", torch.zeros(0, dtype=torch.uint8))

    def forward(self, x: Tensor) -> Tensor:
        """Scores of shape (rows, classes), in the order of `classes`; or (rows, outputs).

        They are near 0 and 1, and are no logits. For a loss, use `predict_log_proba`.
        """
        predictor = self._predictor
        with _safe_threads(), full_precision():
            return predictor.readout(predictor.nodes_of(x))

    def transform(self, x: Any) -> Tensor:
        """The matrix A: [Z | H | 1], followed by the nodes that were added later."""
        predictor = self._predictor
        readout = predictor.readout
        with _safe_threads():
            A = predictor.nodes_of(x)
            # Targets in float64 keep their precision, so `weight` has it too.
            return A.to(readout.scale.dtype) if isinstance(readout, ValueReadout) else A

    def predict(self, x: Any) -> Tensor | np.ndarray:
        """Labels, or values shaped like the targets: a tensor, or for strings a NumPy array.

        `x` is inputs, or anything that `fit` takes; targets in it are ignored.
        """
        predictor = self._predictor
        with predictor.threads():
            return predictor.readout.decode(predictor.scores_of(x))

    def predict_proba(self, x: Any) -> Tensor:
        """Probabilities: (rows, classes) in the order of `classes`, or (rows, labels)."""
        predictor = self._predictor
        with predictor.threads():
            return predictor.calibrated_readout().probabilities(predictor.scores_of(x))

    def predict_log_proba(self, x: Any) -> Tensor:
        """The logarithms of `predict_proba`, which do not underflow, and have gradients in `x`."""
        predictor = self._predictor
        readout = predictor.calibrated_readout()
        with predictor.threads():
            return readout.log_probabilities(predictor.scores_of(x, keeps_graph=True))

    def predict_interval(self, x: Any, coverage: float = 0.9) -> tuple[Tensor, Tensor]:
        """(low, high) for a regression, each shaped like `predict(x)`.

        About the share `coverage` of new targets lie between them, if the new rows are drawn as
        the training rows were. Every row gets the same width, so that holds on average over the
        rows, and not for each kind of row.
        """
        predictor = self._predictor
        margin = predictor.margin(coverage)
        readout = predictor.readout
        assert isinstance(readout, ValueReadout)
        with predictor.threads():
            scores = predictor.scores_of(x)
            return readout.decode(scores - margin), readout.decode(scores + margin)

    def unfamiliarity(self, x: Any) -> Tensor:
        """For each row, the share of ordinary new rows that look more familiar, from 0 to 1.

        So a threshold of 0.99 flags one ordinary row in a hundred, and most rows that are of
        another kind than the model has learnt. `x` is as for `predict`.
        """
        predictor = self._predictor
        with predictor.threads():
            return predictor.unfamiliarity(input_batches(x, predictor.form))

    @property
    def classes(self) -> Tensor | np.ndarray | None:
        """The sorted labels, or None for a regression."""
        return self._predictor.readout.classes

    @property
    def ridge(self) -> float:
        """λ, as it was given or chosen."""
        return self._predictor.ridge

    @property
    def report(self) -> Report | None:
        """The record of the latest fit or increment."""
        return self._fitted.report if self._fitted else None

    @property
    def recipe(self) -> dict[str, Any]:
        """How the nodes were made: what was asked for, and what the fit chose for the rest."""
        return describe_recipe(self._require_fitted())

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return self._predictor.form.given_shape

    @property
    def feature_nodes(self) -> int:
        """Their number."""
        return self._predictor.nodes.feature_nodes

    @property
    def enhancement_nodes(self) -> int:
        """Their number, with any rules."""
        return self._predictor.nodes.enhancement_nodes

    @property
    def weight(self) -> Tensor:
        """The output weights W, such that model(x) is model.transform(x) @ W."""
        with _safe_threads():
            return self._predictor.weight_in_target_units()

    @_in_turn
    def fit(
        self,
        data: Any,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        time: Any = None,
        validation: Any = None,
        distributed: Any = False,
        progress: bool | None = None,
    ) -> Self:
        """Fit from nothing with this model's settings. See `torch_bls.fit`."""
        settings = self._settings_here()
        with ranks_of(distributed) as ranks, training_mode():
            ridge = RidgeRequest.of(settings.ridge)
            judging = Judging.checked(groups, time)
            call = Call.checked(data, sample_weight, ridge, validation, progress, judging)
            if ranks is not ALONE:
                require_same_call(call, settings, ranks)
            fitted = first_fit(call, settings, ranks, is_stream=False)
        return self._adopt(fitted)

    @_in_turn
    def partial_fit(
        self,
        data: Any,
        *,
        sample_weight: Any = None,
        groups: Any = None,
        time: Any = None,
        decay: float = 1.0,
        ridge: Ridge | None = None,
        validation: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Add rows, new classes included, without the old ones. On an unfitted model, fit.

        A ridge that was given stays unless another is; an automatic one follows the rows. The
        first rows of a stream are kept, and the layers calibrated again as more come. `decay`
        first multiplies the weight of all earlier rows.

        Under the rotation, an increment with fewer rows than nodes shows the worker its class
        counts, and any row that is alone in its class, rotated. protocol="sharing" hides both.
        """
        decay = checked_decay(decay)
        earlier = self._fitted
        settings = self._settings_here()
        with training_mode():
            request = self._ridge_request(ridge)
            judging = Judging.checked(groups, time)
            call = Call.checked(data, sample_weight, request, validation, progress, judging)
            if self._fitted is None:
                call.require_rows_to_mix(settings.solver, settings.class_weight)
                fitted = first_fit(call, settings, ALONE, is_stream=True)
            else:
                fitted = add_rows(self._fitted, call, settings, decay)
        if self._fitted is not earlier:
            raise ValueError(
                "The data of this partial_fit changed the model while it was read, so its own rows "
                "were not added. Make one call after the other."
            )
        return self._adopt(fitted)

    @_in_turn
    def add_nodes(
        self,
        data: Any,
        *,
        feature_nodes: int = 0,
        enhancement_nodes: int = 0,
        sample_weight: Any = None,
        groups: Any = None,
        time: Any = None,
        ridge: Ridge | None = None,
        validation: Any = None,
        solver: RidgeSolver | None = None,
        progress: bool | None = None,
    ) -> Self:
        """Add nodes. `data` is every row that the model has been fitted on, in any order.

        Enhancement nodes added with feature nodes read those alone; otherwise they read all the
        feature nodes. `solver` replaces the model's own, as a loaded model or a closed
        connection may need.
        """
        feature_nodes = checks.whole_number("feature_nodes", feature_nodes)
        enhancement_nodes = checks.whole_number("enhancement_nodes", enhancement_nodes)
        if feature_nodes == 0 and enhancement_nodes == 0:
            raise ValueError("add_nodes needs feature_nodes or enhancement_nodes above zero.")
        earlier = self._require_fitted()
        settings = self._settings
        if solver is not None:
            settings = dataclasses.replace(settings, solver=solver)
            earlier = dataclasses.replace(earlier, state=None)
        with training_mode():
            request = self._ridge_request(ridge)
            judging = Judging.checked(groups, time)
            call = Call.checked(data, sample_weight, request, validation, progress, judging)
            fitted = add_nodes(earlier, call, settings, feature_nodes, enhancement_nodes)
        return self._adopt(fitted, settings)

    def summarise(self, data: Any, sample_weight: Any = None) -> Summary:
        """The sums of these rows under the model's layers. The model does not change.

        `data` and `sample_weight` are as for `fit`, and may have classes that the model lacks. The
        summary's size does not depend on the rows, but it is as sensitive as they are.
        """
        fitted = self._require_fitted()
        with training_mode():
            return Summary(summarised(fitted, Feed(data, sample_weight)))

    @_in_turn
    def fit_summary(self, summary: Summary, ridge: Ridge = "auto", validation: Any = None) -> Self:
        """Keep the layers, and learn the weights from this summary alone, on this machine.

        `validation` rows calibrate the probabilities, the intervals, the unfamiliarity and the
        estimate. Without them the model keeps the calibration that it had, and has no estimate.
        """
        if not isinstance(summary, Summary):
            raise TypeError(
                f"fit_summary takes a Summary, not a {type(summary).__name__}. Make one with "
                "model.summarise(data), or open one with torch_bls.Summary.load(path)."
            )
        earlier = self._require_fitted()
        request = RidgeRequest.of(ridge)
        request.require_judges(validation)
        with training_mode():
            feed = None if validation is None else Feed(validation)
            if feed is not None:
                feed.first_batch("The validation data")
            fitted = fitted_to(earlier, summary._contents, request, feed)
        return self._adopt(fitted)

    @_in_turn
    def drop_training_state(self) -> Self:
        """Free the Gram matrix, here or on the worker. Only `partial_fit` cannot do without it."""
        if self._fitted is not None:
            self._adopt(dataclasses.replace(self._fitted, state=None))
        return self

    @_in_turn
    def save(self, path: str | os.PathLike[str], *, training_state: bool = False) -> None:
        """Write one safetensors file, atomically.

        Args:
            training_state: Also write the sums, up to 8 bytes x nodes², and some of the training
                rows themselves, so that `partial_fit` can go on after loading. After a fit by
                rotation, this fetches the sums from the worker and verifies them.
        """
        fitted = self._require_fitted()
        file.write(Path(path), self.state_dict(), self._settings, fitted, training_state)

    def export_onnx(
        self, path: str | os.PathLike[str], *, example: Any = None, unfamiliarity: bool = False
    ) -> None:
        """Write one ONNX file that predicts without torch. It needs the `onnx` extra.

        The file is written, atomically, only if ONNX Runtime agrees with this model on it.

        Args:
            example: For a table's model from format 2, which has only hashes of its levels: a
                table in which they all occur.
            unfamiliarity: Whether to add an output of that name.
        """
        try:
            from torch_bls.export import onnx_file
        except ImportError as error:
            raise ImportError("Export needs the extra: pip install 'torch-bls[onnx]'") from error
        on_cpu = self if self.layout.device.type == "cpu" else copy.deepcopy(self).cpu()
        predictor = on_cpu._predictor
        familiarity = predictor.require_familiarity() if unfamiliarity else None
        predictor = dataclasses.replace(predictor, familiarity=familiarity)
        onnx_file.write(predictor, Path(path), example)

    def encode_table(self, table: Any) -> Tensor:
        """A table as one float64 tensor, which this model takes too: as `torch.export` needs."""
        with _safe_threads():
            return torch.cat(list(input_batches(table, self._predictor.form))).double()

    def extra_repr(self) -> str:
        return "not fitted" if self._fitted is None else f"ridge={self.ridge:.3g}"

    @property
    def _predictor(self) -> Predictor:
        return self._require_fitted().predictor

    def _require_fitted(self) -> Fitted:
        if self._fitted is None:
            raise ValueError("This BLS is not fitted yet. Call fit, or use torch_bls.fit(data).")
        return self._fitted

    def _settings_here(self) -> Settings:
        """A model that is on a device is fitted there, wherever its inputs are."""
        if self._settings.device is not None or self.layout.device.type in ("cpu", "meta"):
            return self._settings
        return dataclasses.replace(self._settings, device=self.layout.device)

    def _use_solver(self, solver: RidgeSolver | None) -> None:
        self._settings = dataclasses.replace(self._settings, solver=solver)

    def _ridge_request(self, ridge: Ridge | None) -> RidgeRequest:
        """Without a ridge, an increment keeps the model's, or keeps it automatic."""
        if ridge is not None:
            return RidgeRequest.of(ridge)
        if self._fitted is None:
            return RidgeRequest.of(self._settings.ridge)
        if self._fitted.require_history().ridge_is_auto:
            return RidgeRequest(may_stay=True)
        return RidgeRequest.of(self.ridge)

    def _adopt(self, fitted: Fitted, settings: Settings | None = None) -> Self:
        earlier = self._fitted
        if fitted.state is not None and not (settings or self._settings).keep_rows:
            fitted = without_rows(fitted)
        predictor = fitted.predictor
        predictor.leave_inference_mode()
        with torch.inference_mode(False):
            described = layout.describe(predictor).to(predictor.nodes.template.device)
        earlier_names = () if earlier is None else earlier.predictor.modules
        others = {name: part for name, part in self._modules.items() if name not in earlier_names}
        # In one step, so that not even Ctrl-C can leave parts of two models.
        vars(self).update(
            _settings=settings or self._settings,
            _fitted=fitted,
            _buffers={**self._buffers, "layout": described},
            _modules={**others, **predictor.modules},
        )
        if earlier is not None and earlier.state is not None:
            earlier.state.close()
        return self

    @_in_turn
    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # torch calls this before it visits the children, so they can still be replaced.
        stored = within(state_dict, prefix)
        if len(stored.get("layout", ())) and not self._holds(stored):
            custom = copy.deepcopy(pickling.custom_module(self._settings, self._fitted))
            tensors = layout.upgraded(stored, custom)
            self._adopt(pickling.rebuilt(tensors, custom, {}, self.layout.device))
            # torch goes on with this dict, which is a copy, so it gets today's names.
            for name in stored:
                del state_dict[prefix + name]
            state_dict.update(prefixed({**tensors, "layout": self.layout}, prefix))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _holds(self, tensors: Mapping[str, Tensor]) -> bool:
        """If so, loading them changes nothing, and the training state still fits."""
        own = self.state_dict()
        return own.keys() == tensors.keys() and all(
            _are_equal(tensor, tensors[name]) for name, tensor in own.items()
        )

    @_in_turn
    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """What `to`, `cuda` and `cpu` go through."""
        before = self.layout.device
        if self._fitted is None and self._settings.device is not None:
            before = torch.device(self._settings.device)
        after = fn(torch.zeros(0, dtype=torch.uint8, device=before)).device
        super()._apply(fn, recurse)
        if after == before or after.type == "meta":
            return self
        self._settings = dataclasses.replace(self._settings, device=after)
        if self._fitted is not None and self._fitted.state is not None:
            self._fitted = dataclasses.replace(self._fitted, state=self._fitted.state.to(after))
        return self

    def __getstate__(self) -> dict[str, Any]:
        return pickling.plain_state(super().__getstate__(), self.state_dict())

    def __setstate__(self, state: dict[str, Any]) -> None:
        with _safe_threads():
            settings, fitted = pickling.settings_and_fit(state)
        if fitted is not None and settings.device is not None:  # as after a map_location
            settings = dataclasses.replace(settings, device=fitted.predictor.nodes.template.device)
        super().__setstate__({**state, "_settings": settings, "_fitted": None})
        if fitted is not None:
            self._adopt(fitted)

    @_in_turn
    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = type(self).__new__(type(self))
        memo[id(self)] = twin
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        if self._fitted is not None and twin._fitted is not None:
            # Nothing changes a training state in place, so the copy can share it.
            twin._fitted = dataclasses.replace(twin._fitted, state=local_state_of(self._fitted))
        return twin


def fit(
    data: Any,
    *,
    feature_nodes: int | None = None,
    enhancement_nodes: int | None = None,
    features: str | nn.Module = "auto",
    feature_activation: str = "linear",
    enhancement_activation: str = "auto",
    normalise: str = "auto",
    ridge: Ridge = "auto",
    gram_rows: GramRows = None,
    keep_rows: bool = True,
    task: str = "auto",
    class_weight: Mapping[Any, float] | str | None = None,
    solver: RidgeSolver | None = None,
    seed: int | None = None,
    columns: Mapping[Any, str] | None = None,
    gaps: Any = None,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str | None = None,
    sample_weight: Any = None,
    groups: Any = None,
    time: Any = None,
    validation: Any = None,
    distributed: Any = False,
    progress: bool | None = None,
) -> BLS:
    """Train a Broad Learning System.

    A sample of the rows sets the layers, and one pass sums them all. Sorted data, a large table,
    balanced classes and held-out groups may each take a further pass, if the data allows it.

    >>> x = torch.randn(200, 4)
    >>> model = torch_bls.fit((x, x[:, 0] > 0), enhancement_nodes=20)
    >>> model.predict(torch.tensor([[2.0, 0, 0, 0]]))
    tensor([True])

    Args:
        data: A DataLoader, any iterable of (inputs, targets) batches, a Dataset, or (X, y). The
            inputs are arrays, images, series, texts, tables or, for a features module, dicts.
        feature_nodes: Asks for so many dense nodes. By default images and series get a
            convolution, and other inputs keep their columns unless 100 nodes do better.
        enhancement_nodes: By default 5,000, or fewer where a large table or a text needs no more;
            beside a convolution, enough for 5,000 nodes in all; none with features="conv".
        features: "conv" for images and series; "sparse", "random" or "orthogonal"; or any module,
            of which the model keeps a frozen copy. "auto" goes by the data.
        feature_activation, enhancement_activation: "linear", "tanh", "sigmoid", "relu", "gelu"
            or "sin". "auto" is ReLU on the default convolution, and otherwise tanh.
        normalise: "sample" z-scores each input, "column" each column and "channel" each channel;
            "shared" centres the columns and gives them one scale; "none". "auto" goes by the data.
        ridge: λ, "auto", or a list to choose from on `validation`.
        gram_rows: How many rows to sum into the Gram matrix, or "auto". The others only correct
            the weights, which is far cheaper to compute and to send, and nearly as accurate.
            More are summed if the rows come in an uneven order. None sums them all.
        keep_rows: False makes a model that holds no training row between calls. Its first call
            fixes its layers, and only `validation` rows calibrate and judge later ones.
        task: "classification", "regression", "multilabel", or "auto", which takes floats as
            regression.
        class_weight: A dict from label to weight, or "balanced".
        solver: By default LocalRidgeSolver(), in mixed precision for a convolution.
        seed: Fixes the layers, never the keys. Without one they follow `torch.manual_seed`.
        columns: For a table, the kinds of any columns that are not to be guessed: "number",
            "date", "category", "text" or "ignore".
        gaps: Further words or numbers that stand for a missing value in a table.
        dtype: Of the layers and of A: torch.float32 or torch.float64.
        device: By default, that of the inputs.
        sample_weight: One weight per row, or the position or key of the weights in each batch.
        groups: If new rows will be of other people or devices: a label for each row, its position
            or key in each batch, or the name of a column, which is then no input. Whole groups
            judge the model before they are learnt.
        time: If new rows will be later ones: the same for their times, or True for the rows' own
            order. The last rows judge the model before they are learnt.
        validation: Data in any form that `data` takes; its scores go into the report.
        distributed: True, or a process group, to fit on every rank's shard together.
        progress: Whether to show a progress bar. By default, only on a terminal.
    """
    model = BLS(
        feature_nodes=feature_nodes,
        enhancement_nodes=enhancement_nodes,
        features=features,
        feature_activation=feature_activation,
        enhancement_activation=enhancement_activation,
        normalise=normalise,
        ridge=ridge,
        gram_rows=gram_rows,
        keep_rows=keep_rows,
        task=task,
        class_weight=class_weight,
        solver=solver,
        seed=seed,
        columns=columns,
        gaps=gaps,
        dtype=dtype,
        device=device,
    )
    return model.fit(
        data,
        sample_weight=sample_weight,
        groups=groups,
        time=time,
        validation=validation,
        distributed=distributed,
        progress=progress,
    )


def load(
    path: str | os.PathLike[str],
    *,
    features: nn.Module | None = None,
    device: torch.device | str = "cpu",
    solver: RidgeSolver | None = None,
) -> BLS:
    """Open a file written by `BLS.save`. No code in it is run.

    Args:
        features: For a model fitted with a custom module, a module of that kind. A copy of it
            gets the saved weights.
        solver: An outsourced one, for `partial_fit` and `add_nodes` to go on with under new keys.

    >>> x = torch.randn(100, 4)
    >>> torch_bls.fit((x, x[:, 0]), enhancement_nodes=20).save("model.safetensors")
    >>> torch_bls.load("model.safetensors").input_shape
    (4,)
    """
    check_solver(solver)
    with _safe_threads():
        settings, fitted = file.read(Path(path).expanduser(), features, torch.device(device))
    if solver is not None:
        settings = dataclasses.replace(settings, solver=solver)
    return BLS()._adopt(fitted, settings)
