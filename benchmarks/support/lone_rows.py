"""A worker that compares the Gram matrices which it gets of a table, to separate single rows.

Two Gram matrices have a common basis in which both are diagonal. Where a row has a direction to
itself, and the two hold it in other proportions than the rest, it is one vector of that basis.
"""

import contextlib
import warnings
from dataclasses import dataclass
from unittest import mock

import numpy as np
import scipy.linalg
import torch

import torch_bls
from benchmarks.support.observation import values_of
from torch_bls.cloud import InProcessExecutor, Message
from torch_bls.outsourcing.rotation.keys import Rotation

NOISE_MARGIN = 2.0
MOST_COMPARISONS = 8


class CuriousWorker(InProcessExecutor):
    """It keeps what it gets under the latest key."""

    def __init__(self):
        super().__init__()
        self.chunks = []
        self.right_hand_sides = []
        self.earlier_sums = None
        self.noise = 0.0  # the standard deviation of a chunk's rounding

    def call(self, request: Message) -> Message:
        place = request.params
        if request.op == "open":
            self.chunks = []
            self.right_hand_sides = []
            self.noise = 0.0
            self.earlier_sums = np.zeros((place["columns"],) * 2)
        if request.op == "accumulate":
            self.chunks.append(values_of(request, len(self.earlier_sums)).numpy())
            self.noise = max(self.noise, place.get("scale", 0.0) / 12**0.5)
        if request.op == "solve":
            self.right_hand_sides.append(request.tensors["rhs"].double().numpy())
        if request.op == "add_gram":
            panel = request.tensors["rows"].numpy()
            self.earlier_sums[place["start"] : place["stop"], : place["stop"]] = panel
        return super().call(request)

    def grams(self):
        """A single chunk is cut in two, which is the best that can be done with it."""
        chunks = self.chunks
        lower = np.tril(self.earlier_sums)
        if lower.any():
            return [lower + np.tril(lower, -1).T, *(chunk.T @ chunk for chunk in chunks)]
        if len(chunks) == 1:
            chunks = np.array_split(chunks[0], 2)
        return [chunk.T @ chunk for chunk in chunks]

    def axes(self):
        """Of all the rows, the weakest first; and those above the noise, scaled to whiten."""
        values, vectors = np.linalg.eigh(sum(self.grams()))
        rows = sum(map(len, self.chunks))
        noise_edge = (self.noise * (rows**0.5 + len(values) ** 0.5)) ** 2
        is_signal = values > max(NOISE_MARGIN * noise_edge, 1e-10 * values[-1])
        return vectors, vectors[:, is_signal] / np.sqrt(values[is_signal])

    def guesses(self, most):
        """Rows as they are under the key: for each Gram matrix, those that it has the most of."""
        grams = self.grams()
        vectors, whitening = self.axes()
        found = [vectors[:, -most:].T]  # a very large row needs no comparison
        for gram in grams[:MOST_COMPARISONS]:
            directions = whitening @ np.linalg.eigh(whitening.T @ gram @ whitening)[1]
            found.append((gram @ directions[:, -most:]).T)
        return np.concatenate(found)


@dataclass
class Seen:
    model: torch_bls.BLS
    worker: CuriousWorker
    key: Rotation  # the transpose of Q, to score the attack with
    has_warned: bool

    def likeness(self, rows, population, most=20):
        """For each of these inputs, its correlation with the closest guess, beside the mean row."""
        mean, true = (self._under_key(x) for x in (population, rows))
        mean = mean.mean(axis=0) / np.linalg.norm(mean.mean(axis=0))
        units = []
        for vectors in (true, self.worker.guesses(most)):
            vectors = vectors - np.outer(vectors @ mean, mean)
            units.append(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
        return np.abs(units[0] @ units[1].T).max(axis=1)

    def likeness_to_steps(self, rows):
        """For each of these inputs, its correlation with the closest combination of the columns of
        any one right-hand side. All are whitened, or the strong directions would decide."""
        _, whitening = self.worker.axes()
        true = self._under_key(rows) @ whitening
        true /= np.linalg.norm(true, axis=1, keepdims=True)
        steps = (whitening.T @ rhs for rhs in self.worker.right_hand_sides)
        spans = (scipy.linalg.orth(step, rcond=1e-5) for step in steps)
        return np.max([np.linalg.norm(true @ span, axis=1) for span in spans], axis=0)

    def _under_key(self, x):
        return (self.key @ self.model.transform(x).double().T).T.numpy()


def watched(calls, *, weakened=False, nodes=1000, gram_rows=None, **options):
    """Make `calls(model)` by rotation. Weakened, rows are sent as they come."""
    worker = CuriousWorker()
    keys = []

    def column_key(size, draw=Rotation.random_for_columns):
        keys.append(draw(size))
        return keys[-1]

    solver = torch_bls.OutsourcedRidgeSolver(worker, **options)
    model = torch_bls.BLS(solver=solver, enhancement_nodes=nodes, gram_rows=gram_rows, seed=0)
    with contextlib.ExitStack() as stack:
        caught = stack.enter_context(warnings.catch_warnings(record=True))
        warnings.simplefilter("always")
        stack.enter_context(mock.patch.object(Rotation, "random_for_columns", column_key))
        stack.enter_context(torch.no_grad())
        if weakened:
            waiting = "torch_bls.outsourcing.rotation.waiting.Waiting"
            stack.enter_context(mock.patch(f"{waiting}.tidy"))
            stack.enter_context(mock.patch(f"{waiting}._hold_back"))
            stack.enter_context(mock.patch.object(type(solver), "min_new_column_rows", 0))
            corrector = "torch_bls.training.corrections.corrector"
            stack.enter_context(mock.patch(f"{corrector}._LARGEST_SHARE", 2.0))
        calls(model)
    has_warned = any(warning.category.__name__ == "PrivacyWarning" for warning in caught)
    return Seen(model, worker, keys[-1], has_warned)
