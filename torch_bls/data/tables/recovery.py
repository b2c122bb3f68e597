"""The spellings of levels of which a model has only the hash, as in format 2."""

import functools
import string
from collections.abc import Collection, Mapping
from itertools import product

from torch_bls.data.tables.cells import code_of
from torch_bls.data.tables.schema import Schema, spellings_by_code

# Limits on what is tried: about 13,000 hashes in all.
_TRIED_NUMBERS = range(-99, 10_000)
_TRIED_WORD_LENGTHS = (1, 2)


def with_guessed_levels(
    schema: Schema, known: Mapping[int, Collection[int]]
) -> tuple[Schema, list[str]]:
    """The schema with the levels that trying can find, and the columns that still lack some.

    `known` has the codes of the model's levels, by a column's position.
    """
    if _unspelled_columns(schema, known):
        guesses = dict.fromkeys(known, _short_levels())
        schema = schema.knowing(known, schema.unused, guesses)
    return schema, _unspelled_columns(schema, known)


def _unspelled_columns(schema: Schema, known: Mapping[int, Collection[int]]) -> list[str]:
    names = []
    for position, codes in known.items():
        column = schema.columns[position]
        unspelled = set(codes).difference(spellings_by_code(column))
        # A gap has a negative code, and needs no spelling.
        if any(code >= 0 for code in unspelled):
            names.append(column.name)
    return names


@functools.cache
def _short_levels() -> dict[int, str]:
    """Small numbers and short words, by their codes."""
    levels = [str(number) for number in _TRIED_NUMBERS]
    for length in _TRIED_WORD_LENGTHS:
        for letters in product(string.ascii_letters, repeat=length):
            levels.append("".join(letters))
    return {code_of(level): level for level in levels}
