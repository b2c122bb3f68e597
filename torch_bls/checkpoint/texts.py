"""A table's vocabularies, rebuilt from their tensors."""

from typing import Any

import torch

from torch_bls.data.inputs import InputForm
from torch_bls.nn.saved import Tensors, require
from torch_bls.nn.vocabulary import Vocabulary


def vocabularies(positions: Any, tensors: Tensors, form: InputForm) -> dict[int, Vocabulary]:
    """`positions` are those of the columns that have one."""
    spans = {} if form.schema is None else form.schema.word_spans
    rebuilt = {}
    for position in positions:
        require(position in spans, "a vocabulary belongs to no column of text")
        own = tensors.within(f"{position}.")
        codes = own.take("codes", None, are_floats=False)
        weights = own.take("weights", len(codes))
        require(codes.dtype == torch.int64 and bool((weights > 0).all()), "a vocabulary is damaged")
        topics = own.take("topics", len(codes), None)
        rebuilt[position] = Vocabulary(spans[position], codes, weights, topics)
    return rebuilt
