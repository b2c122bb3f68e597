"""How unfamiliar a row is: the share of ordinary new rows that look more familiar.

A row can show several signs of being new. Each is turned into a surprise, the logarithm of how
seldom an ordinary row shows as much. Their sum is then ranked among ordinary rows' sums.

The signs are the distance ‖aᵀ(I − Kᵀ(KKᵀ + λI)⁻¹K)Γ‖, for kept rows K and random columns Γ; a
classifier's doubt; and what the nodes hide: unknown levels, gaps and words, and wild values.
"""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from torch_bls.arrays import on_device
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.table import GAP

_TAIL_SHARE = 0.1  # of the ordinary rows, whose spread is carried on beyond the last of them
_MOST_EXCESS = 30.0
_TIE = 1e-4  # values that are relatively closer are equal but for rounding


class Familiarity(nn.Module):
    projection: Tensor  # (columns, probes): random directions, less their part in the learnt rows
    ordinary: Tensor  # (signs, rows): the values of ordinary new rows, each sign's in rising order
    totals: Tensor  # (rows,): their summed surprises, likewise

    def __init__(
        self, signs: Sequence[str], projection: Tensor, ordinary: Tensor, totals: Tensor
    ) -> None:
        super().__init__()
        self.signs = tuple(signs)
        self.register_buffer("projection", projection)
        self.register_buffer("ordinary", ordinary)
        self.register_buffer("totals", totals)

    def forward(self, nodes: Nodes, x: Tensor, A: Tensor, scores: Tensor) -> Tensor:
        """For coded rows, with their nodes and their scores."""
        values = {"distance": distance_of(A @ self.projection), **hidden_signs(nodes, x)}
        if "doubt" in self.signs:
            values["doubt"] = doubt_of(scores)
        columns = [on_device(values[sign], A.device).to(A.dtype) for sign in self.signs]
        total = total_surprise(columns, self.ordinary)
        return 1 - (-surprise(total, self.totals)).exp()


def distance_of(projected: Tensor) -> Tensor:
    """As a logarithm, whose tail is as short as a surprise's. Overflow is as far as can be."""
    about = torch.finfo(torch.float32)
    return projected.square().mean(dim=1).nan_to_num(about.max).clamp(about.tiny, about.max).log()


def doubt_of(scores: Tensor) -> Tensor:
    return -scores.amax(dim=1)


def signs_for(nodes: Nodes) -> list[str]:
    """A row's distance from the learnt rows, how low its largest score is, and what nodes hide."""
    return ["distance", "doubt", *_hidden_measures(nodes)]


def hidden_signs(nodes: Nodes, x: Tensor) -> dict[str, Tensor]:
    return {sign: measure(nodes, x) for sign, measure in _hidden_measures(nodes).items()}


def _hidden_measures(nodes: Nodes) -> dict[str, Callable[[Nodes, Tensor], Tensor]]:
    measures: dict[str, Callable[[Nodes, Tensor], Tensor]] = {}
    if nodes.encoder is not None:
        measures["levels"] = _unknown_cells
    if nodes.vocabularies:
        measures["words"] = _unknown_words
    if nodes.normaliser.columns is not None:
        measures["range"] = _excess
    return measures


def total_surprise(columns: Sequence[Tensor], ordinary: Tensor) -> Tensor:
    parts = [surprise(values, usual) for values, usual in zip(columns, ordinary, strict=True)]
    return torch.stack(parts).sum(dim=0)


def surprise(values: Tensor, ordinary: Tensor) -> Tensor:
    """−log of the share of `ordinary`, which is in rising order, that is at least each value."""
    count = ordinary.shape[0]
    lowered = values - _TIE * values.abs()
    as_large = (ordinary >= lowered[:, None]).to(values.dtype).sum(dim=1)
    within = -((as_large + 1) / (count + 1)).log()

    tail = math.ceil(_TAIL_SHARE * count)
    spread = ordinary[-tail:].mean() - ordinary[max(0, count - tail - 1)]
    excess = (lowered - ordinary[-1]).relu() / spread.clamp(min=_TIE)
    return within + excess.clamp(max=_MOST_EXCESS)


def _excess(nodes: Nodes, x: Tensor) -> Tensor:
    return nodes.normaliser.excess(on_device(nodes.encoded(x), nodes.template.device))


def _unknown_words(nodes: Nodes, x: Tensor) -> Tensor:
    return torch.stack([each.unknown_share(x) for each in nodes.vocabularies]).sum(dim=0)


def _unknown_cells(nodes: Nodes, x: Tensor) -> Tensor:
    """How many of a row's levels and gaps have no indicator."""
    count = torch.zeros_like(x[:, 0])
    for column, levels in nodes.known_levels.items():
        codes = x[:, column : column + 1].nan_to_num(GAP)
        count = count + 1 - (codes == x.new_tensor(sorted(levels))).to(x.dtype).sum(dim=1)
    numbers = [column for column in nodes.unmarked_gaps if column not in nodes.known_levels]
    if numbers:
        count = count + x[:, numbers].isnan().to(x.dtype).sum(dim=1)
    return count
