"""What a curious cloud can make of the chunks that it is sent."""

import warnings

import numpy as np
from sklearn.decomposition import FastICA
from sklearn.exceptions import ConvergenceWarning


def scales_from_two_rounds(gram_diagonal: np.ndarray, system_diagonal: np.ndarray, ridge: float):
    """R₂ − A'ᵀA' = λQᵀQ, whose diagonal holds the squared scales."""
    return np.sqrt((system_diagonal - gram_diagonal) / ridge)


def undo_scales_and_signs(blinded: np.ndarray) -> np.ndarray:
    """Divide each column by its largest magnitude; take the rows' signs from the flattest."""
    rows = blinded / np.abs(blinded).max(axis=0)
    return rows * np.sign(rows[:, [np.abs(rows).std(axis=0).argmin()]])


def neighbour_agreement(rows: np.ndarray, labels: np.ndarray) -> float:
    """How often a row's nearest neighbour has its label."""
    distances = np.square(rows).sum(axis=1) - 2 * rows @ rows.T
    np.fill_diagonal(distances, np.inf)
    return float(np.mean(labels[distances.argmin(axis=1)] == labels))


def rebuild(rows: np.ndarray, known_images: np.ndarray) -> np.ndarray:
    """The other rows' images, by a linear fit to the first rows and the images behind them."""
    count, mean_image = len(known_images), known_images.mean(axis=0)
    centred = rows - rows[:count].mean(axis=0)
    kernel = centred[:count] @ centred[:count].T
    kernel += 1e-2 * kernel.diagonal().mean() * np.eye(count)
    weights = np.linalg.solve(kernel, known_images - mean_image)
    return centred[count:] @ centred[:count].T @ weights + mean_image


def independent_rows(chunk: np.ndarray, count: int) -> np.ndarray:
    """Treat the chunk's rows as mixtures, and separate `count` sources by ICA."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # there may be nothing to converge to
        warnings.filterwarnings("ignore", "There are some small singular values")
        ica = FastICA(count, max_iter=100, whiten_solver="eigh", random_state=0)
        return ica.fit_transform(chunk.T).T


def correlations(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Of every row on the left with every row on the right."""
    left, right = (rows - rows.mean(axis=1, keepdims=True) for rows in (left, right))
    lengths = np.outer(np.linalg.norm(left, axis=1), np.linalg.norm(right, axis=1))
    return left @ right.T / lengths
