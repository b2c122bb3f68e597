"""The Broad Learning System as a module, and the two ways to get one: `fit` and `load`."""

import copy
import dataclasses
import os
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from torch_bls import checks
from torch_bls.checkpoint import file, layout
from torch_bls.checkpoint.record import record_of, with_record
from torch_bls.data.inputs import require_finite
from torch_bls.nn.blocks import in_blocks
from torch_bls.nn.frozen import FrozenFeatures
from torch_bls.nn.readout import ValueReadout
from torch_bls.ridge.local import LocalSystem
from torch_bls.ridge.local_solver import LocalRidgeSolver
from torch_bls.ridge.report import Meter, Report
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.training import increments
from torch_bls.training.arguments import FitArguments
from torch_bls.training.data_parallel import fit_on_ranks
from torch_bls.training.first_fit import first_fit
from torch_bls.training.fitted import Fitted, Predictor
from torch_bls.training.settings import Ridge, Settings, check_solver


class BLS(nn.Module):
    """Fixed feature and enhancement nodes, and output weights found by ridge regression.

    `BLS(**settings)` is an unfitted model, with the settings of `torch_bls.fit` from
    `feature_nodes` to `device`. A call that fails leaves the model as it was.
    """

    layout: Tensor

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self._settings = Settings(**settings)
        self._fitted: Fitted | None = None
        self.register_buffer("layout", torch.zeros(0, dtype=torch.uint8))

    def forward(self, x: Tensor) -> Tensor:
        """Scores of shape (rows, classes), in the order of `classes`; or (rows, outputs)."""
        return self._predictor.readout(self.transform(x))

    def transform(self, x: Any) -> Tensor:
        """The matrix A: [Z | H | 1], followed by the nodes that were added later."""
        predictor = self._predictor
        inputs = predictor.form.convert(x, "The input")
        return predictor.nodes(inputs.to(predictor.nodes.like.device))

    @torch.no_grad()
    def predict(self, x: Any) -> Tensor | np.ndarray:
        """Labels, or values shaped like the targets: a tensor, or for strings a NumPy array."""
        predictor = self._predictor
        inputs = predictor.form.convert(x, "The input")
        require_finite(inputs, "The input")
        return predictor.readout.decode(in_blocks(self.forward, inputs))

    @property
    def classes(self) -> Tensor | np.ndarray | None:
        """The sorted labels, or None for a regression."""
        return self._predictor.readout.classes

    @property
    def ridge(self) -> float:
        return self._predictor.ridge

    @property
    def report(self) -> Report | None:
        """The record of the latest fit or increment."""
        return self._fitted.report if self._fitted else None

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of one sample."""
        return self._predictor.form.shape

    @property
    def feature_nodes(self) -> int:
        return self._predictor.nodes.feature_nodes

    @property
    def enhancement_nodes(self) -> int:
        return self._predictor.nodes.enhancement_nodes

    @property
    def weight(self) -> Tensor:
        """The output weights W, such that model(x) is model.transform(x) @ W."""
        readout = self._predictor.readout
        if not isinstance(readout, ValueReadout):
            return readout.weight
        weight = readout.weight * readout.scale
        weight[self._predictor.nodes.intercept_column] += readout.offset
        return weight

    def fit(
        self,
        data: Any,
        *,
        sample_weight: Any = None,
        validation: Any = None,
        distributed: Any = False,
        progress: bool | None = None,
    ) -> Self:
        """Fit from nothing with this model's settings. See `torch_bls.fit`."""
        return self._fit(
            data, sample_weight, self._settings.ridge, validation, progress, distributed
        )

    def partial_fit(
        self,
        data: Any,
        *,
        sample_weight: Any = None,
        ridge: Ridge | None = None,
        validation: Any = None,
        progress: bool | None = None,
    ) -> Self:
        """Add rows, new classes included, without the old ones. On an unfitted model, fit.

        The ridge stays as it is unless one is given; "auto" judges it from the new rows.
        """
        if self._fitted is None:
            ridge = self._settings.ridge if ridge is None else ridge
            return self._fit(data, sample_weight, ridge, validation, progress, False)
        arguments = self._increment(data, sample_weight, ridge, validation, progress)
        return self._adopt(increments.add_rows(self._fitted, arguments, ridge is None))

    def add_nodes(
        self,
        data: Any,
        *,
        feature_nodes: int = 0,
        enhancement_nodes: int = 0,
        sample_weight: Any = None,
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
        counts = (
            checks.whole_number("feature_nodes", feature_nodes),
            checks.whole_number("enhancement_nodes", enhancement_nodes),
        )
        if not any(counts):
            raise ValueError("add_nodes needs feature_nodes or enhancement_nodes above zero.")
        check_solver(solver)
        arguments = self._increment(data, sample_weight, ridge, validation, progress)
        assert self._fitted is not None
        fitted = dataclasses.replace(self._fitted, system=None) if solver else self._fitted
        solver = solver or self._settings.solver
        grow = partial(
            increments.add_nodes, fitted, arguments, ridge is None, solver, *counts, Meter()
        )
        self._adopt(arguments.restarting(grow))
        self._settings = dataclasses.replace(self._settings, solver=solver)
        return self

    def drop_training_state(self) -> Self:
        """Free the Gram matrix, here or on the worker. Only `partial_fit` cannot do without it."""
        if self._fitted is not None:
            self._adopt(dataclasses.replace(self._fitted, system=None))
        return self

    def save(self, path: str | os.PathLike[str], *, training_state: bool = False) -> None:
        """Write one safetensors file, atomically.

        Args:
            training_state: Also write a local fit's sums, 8 bytes x nodes², so that `partial_fit`
                can go on after loading. They are as sensitive as the training data.
        """
        file.write(Path(path), self.state_dict(), self._require_fitted(), training_state)

    def extra_repr(self) -> str:
        return "not fitted" if self._fitted is None else f"ridge={self.ridge:.3g}"

    @property
    def _predictor(self) -> Predictor:
        return self._require_fitted().predictor

    def _require_fitted(self) -> Fitted:
        if self._fitted is None:
            raise ValueError("This BLS is not fitted yet. Call fit, or use torch_bls.fit(data).")
        return self._fitted

    def _fit(
        self,
        data: Any,
        weights: Any,
        ridge: Ridge,
        validation: Any,
        progress: bool | None,
        group: Any,
    ) -> Self:
        check = partial(FitArguments.checked, data, weights, ridge, validation, progress)
        if group not in (False, None):
            return self._adopt(fit_on_ranks(check, self._settings, group))
        arguments = check()
        return self._adopt(
            arguments.restarting(partial(first_fit, arguments, self._settings, Meter()))
        )

    def _increment(
        self, data: Any, weights: Any, ridge: Ridge | None, validation: Any, progress: bool | None
    ) -> FitArguments:
        ridge = self.ridge if ridge is None else ridge
        return FitArguments.checked(
            data, weights, ridge, validation, progress, self._predictor.form
        )

    def _adopt(self, fitted: Fitted) -> Self:
        old, predictor = self._fitted, fitted.predictor
        self.layout = layout.describe(predictor).to(predictor.nodes.like.device)
        self._fitted, self.nodes, self.readout = fitted, predictor.nodes, predictor.readout
        if fitted.system is not None:
            fitted.system.park()
        if old is not None and old.system is not None:
            old.system.close()
        return self

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # torch calls this before it visits the children, so they can still be replaced.
        if len(state_dict.get(prefix + "layout", ())):
            predictor = layout.rebuild(layout.within(state_dict, prefix), self._custom_module())
            predictor.move_to(self.layout.device)
            self._adopt(Fitted(predictor=predictor))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _custom_module(self) -> nn.Module | None:
        layer = self._fitted and next(self._predictor.nodes.each_group()).features
        if isinstance(layer, FrozenFeatures):
            return layer.module
        return None if isinstance(self._settings.features, str) else self._settings.features

    def __getstate__(self) -> dict[str, Any]:
        """No training state and no connection; and plain data, which later releases can read."""
        state, solver = super().__getstate__(), self._settings.solver
        state["_modules"] = {
            k: v for k, v in self._modules.items() if k not in ("nodes", "readout")
        }
        local = solver if isinstance(solver, LocalRidgeSolver) else None
        state["_settings"] = {**vars(self._settings), "solver": local}
        if self._fitted is not None:
            state["_fitted"] = (self.state_dict(), self._custom_module(), record_of(self._fitted))
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(
            {**state, "_settings": Settings(**state["_settings"]), "_fitted": None}
        )
        if state["_fitted"] is not None:
            tensors, custom, record = state["_fitted"]
            predictor = layout.rebuild(tensors, custom)
            predictor.move_to(self.layout.device)
            self._adopt(with_record(predictor, record))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = type(self).__new__(type(self))
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        # Increments never change a local state in place, so copies can share it.
        if self._fitted and twin._fitted and isinstance(self._fitted.system, LocalSystem):
            twin._fitted = dataclasses.replace(twin._fitted, system=self._fitted.system)
        return twin


def fit(
    data: Any,
    *,
    feature_nodes: int | None = None,
    enhancement_nodes: int = 5000,
    features: str | nn.Module = "auto",
    feature_activation: str = "linear",
    enhancement_activation: str = "tanh",
    normalise: str = "auto",
    ridge: Ridge = "auto",
    task: str = "auto",
    class_weight: Mapping[Any, float] | str | None = None,
    solver: RidgeSolver | None = None,
    seed: int | None = None,
    dtype: torch.dtype = torch.float32,
    device: torch.device | str | None = None,
    sample_weight: Any = None,
    validation: Any = None,
    distributed: Any = False,
    progress: bool | None = None,
) -> BLS:
    """Train a Broad Learning System in one streaming pass.

    Args:
        data: A DataLoader, any iterable of (inputs, targets) batches, a Dataset, or (X, y).
        feature_nodes: By default 100, or one per column for a table of 101 to 512 columns.
        features: "sparse", "random", "orthogonal", or any module, which stays frozen. "auto" is
            "orthogonal" for tables of up to 512 columns, and "sparse" otherwise.
        feature_activation, enhancement_activation: "linear", "tanh", "sigmoid", "relu", "gelu"
            or "sin".
        normalise: "sample" z-scores each input, "column" each column; "shared" centres the
            columns and gives them one scale; "none". "auto" goes by the data.
        ridge: λ, "auto", or a list to choose from on `validation`.
        task: "classification", "regression", or "auto", which takes floats as regression.
        class_weight: A dict from label to weight, or "balanced".
        solver: By default LocalRidgeSolver().
        seed: Fixes the layers, never the keys. Without one they follow `torch.manual_seed`.
        dtype: Of the layers and of A: torch.float32 or torch.float64.
        device: By default, that of the inputs.
        sample_weight: One weight per row, or the position or key of the weights in each batch.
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
        task=task,
        class_weight=class_weight,
        solver=solver,
        seed=seed,
        dtype=dtype,
        device=device,
    )
    return model.fit(
        data,
        sample_weight=sample_weight,
        validation=validation,
        distributed=distributed,
        progress=progress,
    )


def load(
    path: str | os.PathLike[str],
    *,
    features: nn.Module | None = None,
    device: torch.device | str = "cpu",
) -> BLS:
    """Open a file written by `BLS.save`. No code in it is run.

    Args:
        features: For a model fitted with a custom module, a module of that kind. A copy of it
            gets the saved weights.
    """
    return BLS()._adopt(file.read(Path(path).expanduser(), features, torch.device(device)))
