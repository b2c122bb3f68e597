"""A table's texts as TF-IDF: their terms, and a few topics for enhancement nodes to read.

A term is a word, a pair of neighbouring words, or all the words of a longer text. The last does
what a level's indicator would, for a name that means more than its words do.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_bls.nn.row_blocks import BLOCK_ROWS

# A pair's code has the leading 31 of the 48 bits of each word's, and is negative.
_KEPT_BITS = 31
_DROPPED_BITS = 48 - _KEPT_BITS

# A whole text's code is the sum of its words' and of this, which is above any word's.
_FIRST_WHOLE_CODE = 2**48


class Terms(NamedTuple):
    """The entries of a sparse matrix with a row for each text, in the order of the rows."""

    rows: Tensor
    places: Tensor  # in the vocabulary
    values: Tensor


def terms_in(words: Tensor) -> tuple[Tensor, Tensor]:
    """The row and the code of every term, in a matrix of words' codes that is padded with zeros."""
    words = words.detach().cpu()
    rows, places = (words > 0).nonzero(as_tuple=True)
    codes = words[rows, places].long()
    short_codes = codes >> _DROPPED_BITS
    pair_codes = -1 - ((short_codes[:-1] << _KEPT_BITS) | short_codes[1:])
    is_pair = rows[:-1] == rows[1:]

    sums = codes.new_zeros(len(words)).index_add_(0, rows, codes)
    (long_rows,) = (rows.bincount(minlength=len(words)) > 2).nonzero(as_tuple=True)
    whole_codes = _FIRST_WHOLE_CODE + sums[long_rows]
    return (
        torch.cat([rows, rows[1:][is_pair], long_rows]),
        torch.cat([codes, pair_codes[is_pair], whole_codes]),
    )


class Vocabulary(nn.Module):
    """Of one column. Terms that it lacks count for nothing."""

    codes: Tensor  # (terms,), the commonest first
    weights: Tensor  # (terms,): the rarer a term, the larger
    topics: Tensor  # (terms, topics): the directions in which the texts differ most

    def __init__(self, span: slice, codes: Tensor, weights: Tensor, topics: Tensor) -> None:
        """`span` is where a row has the codes of this column's words."""
        super().__init__()
        self.span = span
        self.register_buffer("codes", codes)
        self.register_buffer("weights", weights)
        self.register_buffer("topics", topics)

    def __len__(self) -> int:
        return len(self.codes)

    def terms(self, x: Tensor) -> Terms:
        """On the CPU, in float64. A text that has any known term has a length of one."""
        rows, codes = terms_in(x[:, self.span])
        known, order = self.codes.cpu().sort()
        nearest = torch.searchsorted(known, codes).clamp(max=len(self) - 1)
        is_known = known[nearest] == codes
        entries = rows[is_known] * len(self) + order[nearest[is_known]]
        entries, counts = entries.unique(return_counts=True)
        rows = entries // len(self)
        places = entries % len(self)

        values = (1 + counts.double().log()) * self.weights.cpu().double()[places]
        energies = values.new_zeros(len(x)).index_add_(0, rows, values.square())
        return Terms(rows, places, values / energies[rows].sqrt())

    def unknown_share(self, x: Tensor) -> Tensor:
        """Of each text's words. One known word is added, so that a longer text counts more."""
        words = x[:, self.span].detach().cpu().long()
        is_unknown = (words > 0) & ~torch.isin(words, self.codes.cpu())
        return is_unknown.sum(dim=1) / ((words > 0).sum(dim=1) + 1)

    def forward(self, x: Tensor) -> Tensor:
        """(rows, topics). In blocks, since the terms of many long texts take much memory."""
        return torch.cat([self._topics_of(block) for block in x.split(BLOCK_ROWS)])

    def _topics_of(self, x: Tensor) -> Tensor:
        rows, places, values = self.terms(x)
        starts = torch.searchsorted(rows, torch.arange(len(x), device="cpu"))
        topics = self.topics.cpu().double()
        sums = nn.functional.embedding_bag(
            places, topics, starts, mode="sum", per_sample_weights=values
        )
        return sums.to(x)

    def extra_repr(self) -> str:
        return f"{len(self)} terms, {self.topics.shape[1]} topics"
