"""scikit-learn estimators."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import nn

from torch_bls.checkpoint import training_state
from torch_bls.data.inputs import row_count
from torch_bls.data.pictures import are_pictures
from torch_bls.data.tables.frames import as_frame, is_frame, is_strings
from torch_bls.errors import listed, warn
from torch_bls.model import BLS
from torch_bls.ridge.solver import RidgeSolver
from torch_bls.threads import turn_at
from torch_bls.training.fitted import Fitted

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "torch_bls.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["BLSClassifier", "BLSRegressor"]

_ARRAY_RULES: dict[str, Any] = {
    "accept_sparse": "csr",
    "allow_nd": True,
    "ensure_all_finite": "allow-nan",
}


class _Estimator(BaseEstimator):
    # A splitter's groups are not meant for the model unless it asks for them.
    __metadata_request__fit: ClassVar = {"groups": False}

    model_: BLS
    _is_stream = False
    _takes_free_sizes = False  # an earlier release's pickle reads pictures as their bare arrays
    _params_in_use: dict[str, Any] | None = None

    def __init__(
        self,
        *,
        feature_nodes: int | None = None,
        enhancement_nodes: int = 1000,
        features: str | nn.Module = "auto",
        feature_activation: str = "linear",
        enhancement_activation: str = "auto",
        normalise: str = "auto",
        ridge: float | str = "auto",
        gram_rows: int | str | None = None,
        solver: RidgeSolver | None = None,
        random_state: Any = None,
        columns: dict[Any, str] | None = None,
        gaps: Any = None,
    ) -> None:
        self.feature_nodes = feature_nodes
        self.enhancement_nodes = enhancement_nodes
        self.features = features
        self.feature_activation = feature_activation
        self.enhancement_activation = enhancement_activation
        self.normalise = normalise
        self.ridge = ridge
        self.gram_rows = gram_rows
        self.solver = solver
        self.random_state = random_state
        self.columns = columns
        self.gaps = gaps

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.allow_nan = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        """Only a stream takes its training state along, since that is large and holds rows."""
        state = dict(super().__getstate__())
        if self._is_stream:
            local = training_state.local_state_of(self._fitted)
            if local is not None:
                state["_training_state"] = training_state.describe(local)
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        described = state.pop("_training_state", None)
        super().__setstate__({"columns": None, "gaps": None, "gram_rows": None, **state})
        if described is not None:
            restored = training_state.rebuild(described[0], described[1], self._fitted)
            self.model_._adopt(replace(self._fitted, state=restored))

    def unfamiliarity(self, X: Any) -> np.ndarray:
        """For each row, a number from 0 to 1. See `BLS.unfamiliarity`."""
        X = self._checked_input(X)
        return self.model_.unfamiliarity(X).cpu().numpy()

    @property
    def _fitted(self) -> Fitted:
        return self.model_._require_fitted()

    def _learn(
        self,
        X: Any,
        y: np.ndarray,
        weights: np.ndarray,
        judging: dict[str, Any],
        is_first: bool,
        is_stream: bool,
        **settings: Any,
    ) -> Self:
        model = self._new_model(settings) if is_first else self.model_
        changes = {} if is_first else self._apply_changes()
        learn = model.partial_fit if is_stream else model.fit
        self.model_ = learn((X, y), sample_weight=weights, progress=False, **judging, **changes)
        self.ridge_, self._is_stream = model.ridge, is_stream
        self._params_in_use = self.get_params(deep=False)
        return self

    def _apply_changes(self) -> dict[str, Any]:
        """What `set_params` has changed since the last increment, for the next one."""
        now = self.get_params(deep=False)
        before = now | (self._params_in_use or {"ridge": self.model_._settings.ridge})
        changed = {n for n in now if now[n] is not before[n] and repr(now[n]) != repr(before[n])}
        if fixed := sorted(changed - {"ridge"}):
            warn(f"partial_fit goes on with the model that it has. To change {listed(fixed)}, fit.")
        return {"ridge": self.ridge} if "ridge" in changed else {}

    @contextmanager
    def _unchanged_on_failure(self) -> Iterator[None]:
        with turn_at(self):
            before = dict(vars(self))
            try:
                yield
            except BaseException:
                self.__dict__ = before
                raise

    def _new_model(self, settings: dict[str, Any]) -> BLS:
        settings = self.get_params(deep=False) | settings
        seed = settings.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        return BLS(seed=seed, dtype=torch.float64, **settings)  # as scikit-learn's users expect

    def _checked_data(self, X: Any, y: Any, is_first: bool, **rules: Any) -> tuple[Any, np.ndarray]:
        if is_first:
            self._takes_free_sizes = True
        has_free_sizes = self._takes_as_it_is(X)
        if not is_frame(X) and not is_strings(X) and not has_free_sizes:
            X, y = validate_data(self, X, y, reset=is_first, **rules, **self._array_rules(is_first))
            return as_frame(X) if is_first and _has_gaps(X) and X.ndim == 2 else self._filled(
                X, is_first
            ), y
        if y is None:
            raise ValueError(
                f"{type(self).__name__} requires y to be passed, but the target y is None."
            )
        y = check_array(y, ensure_2d=False, dtype=None, input_name="y")
        y = y if rules.get("multi_output") else column_or_1d(y, warn=True)
        if not is_first:
            X = self._checked_input(X)
        elif not has_free_sizes:
            X = as_frame(X)
        check_consistent_length(np.empty(row_count(X, "X")), y)
        return X, y

    def _note_columns(self, X: Any) -> None:
        if _has_free_sizes(X):
            self.__dict__.pop("feature_names_in_", None)
            self.__dict__.pop("n_features_in_", None)
        elif is_frame(X) or is_strings(X):
            self.__dict__.pop("feature_names_in_", None)
            self.n_features_in_ = as_frame(X).shape[1]
            names = X.dtype.names if isinstance(X, np.ndarray) else getattr(X, "column_names", None)
            names = names or getattr(X, "columns", ())
            if len(names) and all(isinstance(name, str) for name in names):
                self.feature_names_in_ = np.array(list(names), dtype=object)

    def _checked_input(self, X: Any) -> Any:
        check_is_fitted(self, "model_")
        if is_strings(X) or self._takes_as_it_is(X):
            return X
        if is_frame(X) and "columns" in self.model_.recipe:
            return as_frame(X)  # the model matches the columns by name
        return self._filled(validate_data(self, X, reset=False, **self._array_rules(False)), False)

    def _takes_as_it_is(self, X: Any) -> bool:
        return self._takes_free_sizes and _has_free_sizes(X)

    def _filled(self, X: Any, is_first: bool) -> Any:
        """Tables and series take their gaps themselves. In other models a gap is the mean."""
        if is_first or not _has_gaps(X):
            return X
        predictor = self._fitted.predictor
        if predictor.form.kinds or predictor.form.time_axis is not None:
            return X
        X = X.toarray() if hasattr(X, "toarray") else X
        if (normaliser := predictor.nodes.normaliser).columns is None:
            raise ValueError("X has NaN, but the model was fitted without. Fill the gaps in.")
        warn("X has NaN, but the model was fitted without. Each is taken as its column's mean.")
        usual = normaliser.inverse(torch.zeros(1, dtype=torch.float64))
        return np.where(np.isnan(X), usual.numpy().reshape(X.shape[1:]), X)

    def _array_rules(self, is_first: bool) -> dict[str, Any]:
        if is_first:
            has_gaps = self.gaps is not None and np.size(self.gaps) > 0
            is_table = bool(self.columns) or has_gaps
        else:
            is_table = "columns" in self.model_.recipe
        return {**_ARRAY_RULES, "dtype": None} if is_table else _ARRAY_RULES


class BLSClassifier(ClassifierMixin, _Estimator):
    """A Broad Learning System for classes, with the parameters of `torch_bls.fit`.

    `random_state` stands for `seed`. After `fit`, `model_` is the BLS and `ridge_` its ridge.
    """

    _model_has_labels = False  # in an earlier release's pickle, `model_` has their positions

    def __init__(
        self,
        *,
        feature_nodes: int | None = None,
        enhancement_nodes: int = 1000,
        features: str | nn.Module = "auto",
        feature_activation: str = "linear",
        enhancement_activation: str = "auto",
        normalise: str = "auto",
        ridge: float | str = "auto",
        gram_rows: int | str | None = None,
        class_weight: dict[Any, float] | str | None = None,
        solver: RidgeSolver | None = None,
        random_state: Any = None,
        columns: dict[Any, str] | None = None,
        gaps: Any = None,
    ) -> None:
        # scikit-learn reads the parameters from this signature, so it has to spell them out.
        super().__init__(
            feature_nodes=feature_nodes,
            enhancement_nodes=enhancement_nodes,
            features=features,
            feature_activation=feature_activation,
            enhancement_activation=enhancement_activation,
            normalise=normalise,
            ridge=ridge,
            gram_rows=gram_rows,
            solver=solver,
            random_state=random_state,
            columns=columns,
            gaps=gaps,
        )
        self.class_weight = class_weight

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None
    ) -> Self:
        """Fit from nothing. `groups` and `time` are as for `torch_bls.fit`."""
        with self._unchanged_on_failure():
            judging = {"groups": groups, "time": time}
            return self._add(X, y, sample_weight, judging, None, is_first=True, is_stream=False)

    def partial_fit(
        self,
        X: Any,
        y: Any,
        classes: Any = None,
        sample_weight: Any = None,
        *,
        groups: Any = None,
        time: Any = None,
    ) -> Self:
        """Add rows. The first call needs `classes`: every label that will ever come."""
        with self._unchanged_on_failure():
            is_first = not hasattr(self, "model_")
            if classes is None and is_first:
                raise ValueError("classes must be passed on the first call to partial_fit.")
            classes = self.classes_ if classes is None else np.unique(classes)
            if not is_first and not np.array_equal(classes, self.classes_):
                raise ValueError(
                    f"`classes={classes!r}` is not the same as on last call to partial_fit, was: "
                    f"{self.classes_!r}"
                )
            judging = {"groups": groups, "time": time}
            return self._add(X, y, sample_weight, judging, classes, is_first, is_stream=True)

    def _add(
        self,
        X: Any,
        y: Any,
        weights: Any,
        judging: dict[str, Any],
        classes: np.ndarray | None,
        is_first: bool,
        is_stream: bool,
    ) -> Self:
        inputs, y = self._checked_data(X, y, is_first)
        check_classification_targets(y)
        classes = np.unique(y) if classes is None else classes
        if len(unknown := np.setdiff1d(y, classes)):
            raise ValueError(f"y has labels that are not in classes: {unknown[:10].tolist()}.")
        if is_first:
            self._model_has_labels = True
        labels = self._model_labels(classes)
        class_weight: Any = self.class_weight
        if isinstance(class_weight, dict):
            by_code = compute_class_weight(class_weight, classes=classes, y=classes)
            class_weight = dict(zip(labels.tolist(), by_code, strict=True))
        codes, weights = np.searchsorted(classes, y), _checked_weights(weights, len(y))
        self._learn(
            inputs,
            labels[codes],
            weights,
            judging,
            is_first,
            is_stream,
            task="classification",
            class_weight=class_weight,
        )
        self.classes_ = classes
        if is_first:
            self._note_columns(X)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """A label for each row."""
        X = self._checked_input(X)
        return self.classes_[self._positions(self.model_.predict(X))]

    def predict_proba(self, X: Any) -> np.ndarray:
        """Calibrated probabilities, in the order of `classes_`."""
        X = self._checked_input(X)
        return self._by_class(self.model_.predict_proba(X).cpu().numpy(), 0.0)

    def decision_function(self, X: Any) -> np.ndarray:
        """Scores of shape (rows, classes); for two classes, the second's lead, of shape (rows,)."""
        X = self._checked_input(X)
        predictor = self._fitted.predictor
        with predictor.threads():
            known = predictor.scores_of(X).cpu().numpy()
        scores = self._by_class(known, known.min(axis=1, keepdims=True) - 1)
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores

    def _by_class(self, known: np.ndarray, unseen: Any) -> np.ndarray:
        """The model has no column for a class that has not come, or whose rows weighed nothing."""
        values = np.zeros((len(known), len(self.classes_))) + unseen
        values[:, self._positions(self.model_.classes)] = known
        return values

    def _model_labels(self, classes: np.ndarray) -> np.ndarray:
        """What `model_` calls each class: the user's own label, if a model file can hold it."""
        kind = classes.dtype.kind
        if self._model_has_labels:
            if kind in "biu":
                return classes
            if kind == "f" and abs(classes).max() < 2**63:  # scikit-learn takes only whole ones
                return classes.astype(np.int64)
            if kind in "UOT":
                return np.array([str(label) for label in classes])
        return np.arange(len(classes))

    def _positions(self, model_labels: Any) -> np.ndarray:
        """Where these labels of `model_` are in `classes_`."""
        known = self._model_labels(self.classes_).tolist()
        position_by_label = {label: position for position, label in enumerate(known)}
        return np.array([position_by_label[label] for label in model_labels.tolist()], np.intp)


class BLSRegressor(MultiOutputMixin, RegressorMixin, _Estimator):
    """A Broad Learning System for one or many outputs, with the parameters of `torch_bls.fit`.

    `random_state` stands for `seed`. After `fit`, `model_` is the BLS and `ridge_` its ridge.
    """

    def fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None
    ) -> Self:
        """Fit from nothing. `groups` and `time` are as for `torch_bls.fit`."""
        with self._unchanged_on_failure():
            judging = {"groups": groups, "time": time}
            return self._add(X, y, sample_weight, judging, is_first=True, is_stream=False)

    def partial_fit(
        self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None, time: Any = None
    ) -> Self:
        """Add rows to those that were learnt."""
        with self._unchanged_on_failure():
            is_first = not hasattr(self, "model_")
            judging = {"groups": groups, "time": time}
            return self._add(X, y, sample_weight, judging, is_first, is_stream=True)

    def _add(
        self, X: Any, y: Any, weights: Any, judging: dict[str, Any], is_first: bool, is_stream: bool
    ) -> Self:
        inputs, y = self._checked_data(X, y, is_first, multi_output=True, y_numeric=True)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        weights = _checked_weights(weights, len(y))
        self._learn(inputs, y, weights, judging, is_first, is_stream, task="regression")
        if is_first:
            self._note_columns(X)
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Values, shaped like the targets."""
        X = self._checked_input(X)
        return torch.as_tensor(self.model_.predict(X)).cpu().numpy()

    def predict_interval(self, X: Any, coverage: float = 0.9) -> tuple[np.ndarray, np.ndarray]:
        """(low, high), between which that share of new targets lie. See `BLS.predict_interval`."""
        X = self._checked_input(X)
        low, high = self.model_.predict_interval(X, coverage)
        return low.cpu().numpy(), high.cpu().numpy()


def _has_free_sizes(X: Any) -> bool:
    """Whether these are pictures, or images or series of several sizes, which no array holds."""
    if are_pictures(X):
        return True
    if not isinstance(X, list | tuple):
        return False
    are_arrays = all(isinstance(sample, np.ndarray | torch.Tensor) for sample in X)
    return are_arrays and len({sample.shape for sample in X}) > 1


def _has_gaps(X: Any) -> bool:
    return X.dtype.kind == "f" and bool(np.isnan(X.sum()))


def _checked_weights(weights: Any, rows: int) -> np.ndarray:
    if weights is None or np.isscalar(weights):
        return np.full(rows, 1.0 if weights is None else weights)
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have the shape ({rows},), not {weights.shape}.")
    return weights
