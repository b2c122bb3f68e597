"""scikit-learn estimators. They need the `sklearn` extra."""

from numbers import Integral
from typing import Any, Self

import numpy as np
import torch
from torch import nn

from torch_bls.arrays import as_float_tensor
from torch_bls.model import BLS, fit
from torch_bls.nn.blocks import in_blocks
from torch_bls.ridge.solver import RidgeSolver

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
    from sklearn.utils import check_array, check_random_state
    from sklearn.utils.class_weight import compute_class_weight
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "torch_bls.sklearn needs scikit-learn 1.6 or later: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["BLSClassifier", "BLSRegressor"]

_ARRAY_RULES: dict[str, Any] = {"accept_sparse": "csr", "allow_nd": True}


class _Estimator(BaseEstimator):
    model_: BLS

    def __init__(
        self,
        *,
        feature_nodes: int | None = None,
        enhancement_nodes: int = 1000,
        features: str | nn.Module = "auto",
        feature_activation: str = "linear",
        enhancement_activation: str = "tanh",
        normalise: str = "auto",
        ridge: float | str = "auto",
        solver: RidgeSolver | None = None,
        random_state: Any = None,
    ) -> None:
        self.feature_nodes = feature_nodes
        self.enhancement_nodes = enhancement_nodes
        self.features = features
        self.feature_activation = feature_activation
        self.enhancement_activation = enhancement_activation
        self.normalise = normalise
        self.ridge = ridge
        self.solver = solver
        self.random_state = random_state

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit(self, X: Any, y: np.ndarray, weights: np.ndarray, task: str) -> Self:
        settings = self.get_params(deep=False)
        settings.pop("class_weight", None)
        seed = settings.pop("random_state")
        if not isinstance(seed, Integral):
            seed = check_random_state(seed).randint(2**31 - 1)
        # In float64, as scikit-learn's users expect. Searches keep many estimators, so no state.
        self.model_ = fit(
            (X, y),
            sample_weight=weights,
            task=task,
            seed=seed,
            dtype=torch.float64,
            progress=False,
            **settings,
        ).drop_training_state()
        self.ridge_ = self.model_.ridge
        return self

    def _checked_input(self, X: Any) -> Any:
        check_is_fitted(self, "model_")
        return validate_data(self, X, reset=False, **_ARRAY_RULES)


class BLSClassifier(ClassifierMixin, _Estimator):
    """A Broad Learning System for classes, with the parameters of `torch_bls.fit`.

    `random_state` stands for `seed`. After `fit`, `model_` is the BLS and `ridge_` its ridge.
    """

    def __init__(
        self,
        *,
        feature_nodes: int | None = None,
        enhancement_nodes: int = 1000,
        features: str | nn.Module = "auto",
        feature_activation: str = "linear",
        enhancement_activation: str = "tanh",
        normalise: str = "auto",
        ridge: float | str = "auto",
        class_weight: dict[Any, float] | str | None = None,
        solver: RidgeSolver | None = None,
        random_state: Any = None,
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
            solver=solver,
            random_state=random_state,
        )
        self.class_weight = class_weight

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, **_ARRAY_RULES)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        weights = _checked_weights(sample_weight, len(y))
        if isinstance(self.class_weight, str) and self.class_weight == "balanced":
            totals = np.bincount(codes, weights)
            share = totals.sum() / max(1, np.count_nonzero(totals))
            weights = weights * share / np.where(totals > 0, totals, 1)[codes]
        elif self.class_weight is not None:
            weights = weights * compute_class_weight(self.class_weight, classes=classes, y=y)[codes]
        self._fit(X, codes, weights, "classification")
        self.classes_ = classes
        return self

    def predict(self, X: Any) -> np.ndarray:
        X = self._checked_input(X)
        return self.classes_[np.asarray(self.model_.predict(X).tolist())]

    def decision_function(self, X: Any) -> np.ndarray:
        """Scores of shape (rows, classes); for two classes, the second's lead, of shape (rows,)."""
        X = self._checked_input(X)
        known = in_blocks(self.model_, as_float_tensor(X, "X")).detach().cpu().numpy()
        # A class whose rows all had zero weight is one that the model never saw.
        scores = np.repeat(known.min(axis=1, keepdims=True) - 1, len(self.classes_), axis=1)
        scores[:, self.model_.classes.tolist()] = known  # type: ignore[union-attr]
        return scores[:, 1] - scores[:, 0] if len(self.classes_) == 2 else scores


class BLSRegressor(MultiOutputMixin, RegressorMixin, _Estimator):
    """A Broad Learning System for one or many outputs, with the parameters of `torch_bls.fit`.

    `random_state` stands for `seed`. After `fit`, `model_` is the BLS and `ridge_` its ridge.
    """

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, multi_output=True, y_numeric=True, **_ARRAY_RULES)
        y = check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
        return self._fit(X, y, _checked_weights(sample_weight, len(y)), "regression")

    def predict(self, X: Any) -> np.ndarray:
        X = self._checked_input(X)
        return torch.as_tensor(self.model_.predict(X)).cpu().numpy()


def _checked_weights(weights: Any, rows: int) -> np.ndarray:
    if weights is None or np.isscalar(weights):
        return np.full(rows, 1.0 if weights is None else weights)
    weights = check_array(weights, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weights.shape != (rows,):
        raise ValueError(f"sample_weight must have the shape ({rows},), not {weights.shape}.")
    return weights
