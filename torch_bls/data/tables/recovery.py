"""The spellings of levels of which a model has only the hash, as in format 2."""

import functools
import string
from collections.abc import Collection, Mapping
from itertools import product

from torch_bls.data.tables.cells import code_of
from torch_bls.data.tables.schema import Schema, spellings_by_code


def with_guessed_levels(
    schema: Schema, known: Mapping[int, Collection[int]]
) -> tuple[Schema, list[str]]:
    """Small numbers and short words can be found by trying. Also gives the columns left over."""

    def unspelled(schema: Schema) -> list[str]:
        columns = ((schema.columns[position], codes) for position, codes in known.items())
        # A gap has a negative code, and needs no spelling.
        return [
            column.name
            for column, codes in columns
            if any(code >= 0 for code in set(codes).difference(spellings_by_code(column)))
        ]

    if unspelled(schema):
        schema = schema.knowing(known, schema.unused, dict.fromkeys(known, _short_levels()))
    return schema, unspelled(schema)


@functools.cache
def _short_levels() -> dict[int, str]:
    words = (
        "".join(letters) for n in (1, 2) for letters in product(string.ascii_letters, repeat=n)
    )
    return {code_of(level): level for level in (*map(str, range(-99, 10_000)), *words)}
