"""Choosing the terms of a table's texts, and finding their topics. No target is looked at.

`benchmarks.text` judges the numbers, which were set on held-out training rows.

A term is a word, a pair of neighbours, or all the words of a text, which serves a name that recurs.
Each term's TF-IDF is a node that no other reads. The topics join the table's columns, so that
enhancement nodes and rules can combine a text with them, at the cost of a narrow table.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_bls.nn.seeds import generator
from torch_bls.nn.vocabulary import Vocabulary, terms_in

MOST_TERMS = 5000  # of all columns together, which bounds the cost of the solve
FEWEST_ROWS = 3  # that have a term. A rarer one teaches little, and may point to one person.

# A pair mostly repeats what its two words say.
_PAIR_RARITY = 3.0  # it must be so many times as common as a word, to take that word's place
_PAIR_WEIGHT = 0.5

_TOPICS = 32  # of one column
_MOST_TOPICS = 128  # of all columns together
_ROWS_PER_TOPIC = 16
_SPARE_DIRECTIONS = 8  # that the iteration carries, so that the last topics converge too
_ITERATIONS = 4
_LEAST_STRENGTH = 1e-4  # of a topic against the first; a weaker one is only rounding


class _Counted(NamedTuple):
    codes: np.ndarray
    rows: np.ndarray  # that have each

    @property
    def merits(self) -> np.ndarray:
        return np.where(self.codes < 0, self.rows / _PAIR_RARITY, self.rows)


def learnt_vocabularies(x: Tensor, spans: Mapping[int, slice]) -> dict[int, Vocabulary]:
    """By the position of their column, for those that get any term. The rows must be distinct."""
    counted = {position: _recurring_terms(x[:, span]) for position, span in spans.items()}
    merits = np.concatenate([terms.merits for terms in counted.values()])
    owners = np.repeat(list(counted), [len(terms.codes) for terms in counted.values()])
    kept_owners = owners[np.argsort(-merits, kind="stable")[:MOST_TERMS]]
    topics = max(1, min(_TOPICS, _MOST_TOPICS // len(spans), len(x) // _ROWS_PER_TOPIC))

    vocabularies = {}
    for position, terms in counted.items():
        count = np.count_nonzero(kept_owners == position)
        if count:
            kept = _Counted(terms.codes[:count], terms.rows[:count])
            vocabularies[position] = _vocabulary(x, spans[position], kept, topics)
    return vocabularies


def _recurring_terms(words: Tensor) -> _Counted:
    """The best first."""
    rows, codes = terms_in(words)
    distinct, places = np.unique(codes.numpy(), return_inverse=True)
    entries = np.sort(places * len(words) + rows.numpy())
    is_first_in_row = np.diff(entries, prepend=-1) > 0
    counts = np.bincount(entries[is_first_in_row] // len(words), minlength=len(distinct))
    recurs = counts >= FEWEST_ROWS
    terms = _Counted(distinct[recurs], counts[recurs])
    order = np.argsort(-terms.merits, kind="stable")
    return _Counted(terms.codes[order], terms.rows[order])


def _vocabulary(x: Tensor, span: slice, terms: _Counted, topics: int) -> Vocabulary:
    weights = 1 + np.log((1 + len(x)) / (1 + terms.rows))
    weights[terms.codes < 0] *= _PAIR_WEIGHT
    codes = torch.from_numpy(terms.codes.copy())
    no_topics = torch.zeros(len(codes), 0, device="cpu")
    vocabulary = Vocabulary(span, codes, torch.from_numpy(weights).float(), no_topics)
    vocabulary.topics = _topics(vocabulary, x, topics)
    return vocabulary


def _topics(vocabulary: Vocabulary, x: Tensor, count: int) -> Tensor:
    """The leading right singular vectors of the TF-IDF matrix, as in latent semantic analysis."""
    from scipy.sparse import csr_array

    rows, places, values = (part.numpy() for part in vocabulary.terms(x))
    X = csr_array((values, (rows, places)), shape=(len(x), len(vocabulary)))
    basis = generator(0).normal(size=(len(vocabulary), count + _SPARE_DIRECTIONS))
    for _ in range(_ITERATIONS):
        basis = torch.linalg.qr(torch.from_numpy(X.T @ (X @ basis))).Q.numpy()
    _, strengths, rotation = torch.linalg.svd(torch.from_numpy(X @ basis), full_matrices=False)
    count = min(count, int((strengths > _LEAST_STRENGTH * strengths[0]).sum()))
    topics = torch.from_numpy(basis) @ rotation[:count].T
    return topics.float().contiguous()
