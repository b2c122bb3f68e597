"""Term nodes: a text's TF-IDF vector as columns of A. No other node reads them."""

from typing import Any, Self

from torch import Tensor

from torch_bls import checks
from torch_bls.nn.blocks import Reading, SavedBlock, SizedBlock


class TermBlock(SizedBlock):
    """A node for each term of one column's vocabulary, the commonest first."""

    kind = "terms"
    has_rare_nodes = True

    def __init__(self, vocabulary_number: int, nodes: int, size: Tensor) -> None:
        super().__init__(nodes, size)
        self.vocabulary_number = vocabulary_number

    def forward(self, reading: Reading) -> Tensor:
        vocabulary = reading.vocabularies[self.vocabulary_number]
        rows, places, values = vocabulary.terms(reading.coded)
        out = self.size.new_zeros(len(reading.coded), self.nodes)
        out[rows, places] = (self.size.item() * values).to(out.dtype).to(out.device)
        return out

    def entry(self) -> dict[str, Any]:
        return {"vocabulary": self.vocabulary_number}

    @classmethod
    def from_saved(cls, saved: SavedBlock) -> Self:
        number = checks.whole_number("vocabulary", saved.entry["vocabulary"])
        return cls(number, len(saved.vocabularies[number]), saved.tensors.take("size"))
