"""Chen and Liu's BLS as it is usually written: NumPy, all in memory, an explicit pseudoinverse."""

from collections.abc import Callable

import numpy as np

_GROUP = 10
_RIDGE = 2.0**-30
_SHRINK = 0.8


def fit_textbook(
    x: np.ndarray, y: np.ndarray, feature_nodes: int, enhancement_nodes: int
) -> Callable[[np.ndarray], np.ndarray]:
    """The trained model's predict function."""
    rng, X = np.random.default_rng(0), _inputs(x)
    starts = rng.uniform(-1, 1, (feature_nodes // _GROUP, X.shape[1], _GROUP))
    to_features = np.hstack([_lasso(X @ start, X).T for start in starts])
    Z = X @ to_features
    low, extent = Z.min(axis=0), np.ptp(Z, axis=0)
    Z = (Z - low) / extent
    to_enhancement = np.linalg.qr(rng.uniform(-1, 1, (enhancement_nodes, feature_nodes + 1)))[0].T
    H = _with_bias(Z) @ to_enhancement
    scale = _SHRINK / H.max()
    A = np.hstack([Z, np.tanh(np.multiply(H, scale, out=H), out=H)])
    del H
    pseudoinverse = np.linalg.inv(A.T @ A + _RIDGE * np.eye(A.shape[1])) @ A.T
    W = pseudoinverse @ np.eye(y.max() + 1)[y]

    def predict(x: np.ndarray) -> np.ndarray:
        Z = (_inputs(x) @ to_features - low) / extent
        return (np.hstack([Z, np.tanh(_with_bias(Z) @ to_enhancement * scale)]) @ W).argmax(axis=1)

    return predict


def _inputs(x: np.ndarray) -> np.ndarray:
    return _with_bias((x - x.mean(axis=1, keepdims=True)) / x.std(axis=1, keepdims=True))


def _with_bias(X: np.ndarray) -> np.ndarray:
    return np.hstack([X, np.full((len(X), 1), 0.1)])


def _lasso(projection: np.ndarray, X: np.ndarray) -> np.ndarray:
    P = 2 * (projection - projection.min(axis=0)) / np.ptp(projection, axis=0) - 1
    inverse, correlations = np.linalg.inv(P.T @ P + np.eye(_GROUP)), P.T @ X
    sparse = dual = np.zeros_like(correlations)
    for _ in range(50):
        dense = inverse @ (correlations + sparse - dual) + dual
        dual = dense.clip(-1e-3, 1e-3)
        sparse = dense - dual
    return sparse
