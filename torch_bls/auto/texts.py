"""For a table with free text: its vocabularies, and the size of their nodes."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from torch_bls.auto.recipe import Recipe
from torch_bls.auto.vocabulary import FEWEST_ROWS, learnt_vocabularies
from torch_bls.auto.workbench import Workbench
from torch_bls.data.inputs import InputForm
from torch_bls.data.ranks import Ranks
from torch_bls.data.rows import Rows, Sameness
from torch_bls.data.tables.schema import Schema
from torch_bls.data.tables.words import SENTENCE_WORDS
from torch_bls.errors import listed, warn
from torch_bls.nn.table import TableEncoder
from torch_bls.nn.terms import TermBlock

_VOCABULARY_WORDS = 2**22  # that are counted, which bounds the time and the memory

_LEAST_REPEATED_SHARE = 1 / 4  # of the rows, for short texts to be the names of levels

_ENHANCEMENT_NODES = 2000  # by default, since the terms take many columns themselves


def with_vocabularies(
    encoder: TableEncoder, sample: Rows, form: InputForm, ranks: Ranks, is_stream: bool
) -> TableEncoder:
    schema = form.schema
    assert schema is not None
    _warn_of_names(sample.x, schema)

    # Copies of a row count once, even if their targets or their identifiers differ.
    x = Sameness(encoder.unread_columns).blanked(sample.x)
    _, distinct = np.unique(replace(sample, x=x).input_digests(), return_index=True)
    words = x[:, len(schema.columns) :].count_nonzero(dim=1).numpy()
    x = x[distinct[words[distinct].cumsum() <= _VOCABULARY_WORDS]]
    vocabularies = ranks.first(learnt_vocabularies(x, schema.word_spans))

    wordless = [repr(schema.names[i]) for i in schema.word_spans if i not in vocabularies]
    if wordless and not is_stream:
        warn(
            f"The text column(s) {listed(wordless)} have no word that is in {FEWEST_ROWS} "
            "different rows and common enough to keep, so the model reads only their lengths. Give "
            "more rows; or pass 'category' or 'ignore' in columns= (--columns on the command line)."
        )
    return TableEncoder(encoder.codes, vocabularies)


def _warn_of_names(x: Tensor, schema: Schema) -> None:
    names = []
    for position, span in schema.word_spans.items():
        column = schema.columns[position]
        if not column.is_kind_given and _are_names(x[:, span]):
            names.append(column.name)
    if names:
        warn(
            f"The column(s) {listed([repr(name) for name in names])} have many names of several "
            "words, and are read as text, so that rare names can learn from their words. Such a "
            "model cannot be exported, and learns no name that first comes in later rows. If you "
            "need either, or the rows differ in little but the name, pass "
            f"columns={{{names[0]!r}: 'category'}}; if not, say 'text' there (--columns on the "
            "command line)."
        )


def _are_names(words: Tensor) -> bool:
    """Whether the texts with these codes of words are short, and often come again."""
    lengths = words.count_nonzero(dim=1)
    is_short = (lengths > 0) & (lengths < SENTENCE_WORDS)
    _, counts = np.unique(words[is_short, :SENTENCE_WORDS].numpy(), axis=0, return_counts=True)
    return counts[counts > 1].sum() > _LEAST_REPEATED_SHARE * int(lengths.count_nonzero())


def offer_terms(recipe: Recipe, bench: Workbench) -> Recipe:
    if not bench.vocabularies:
        return recipe
    if bench.options.enhancement_nodes is None:
        width = min(recipe.enhancement_nodes, _ENHANCEMENT_NODES)
        recipe = replace(recipe, enhancement_nodes=width)
    blocks = [
        TermBlock(number, len(vocabulary), size=torch.ones((), device="cpu"))
        for number, vocabulary in enumerate(bench.vocabularies)
    ]
    return bench.with_blocks(recipe, blocks)
