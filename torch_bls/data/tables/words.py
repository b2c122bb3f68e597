"""Free text: telling it from categories and identifiers, and reading it as the codes of its words.

A word's code is a hash, as a level's is, so rows can be sampled before a vocabulary is learnt.
Saved models depend on how a text is cut into words.
"""

import functools
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Collection
from typing import Any

import numpy as np

from torch_bls.data.tables.cells import code_of, is_gap
from torch_bls.data.tables.folding import folded

# A row has a fixed number of places for a text's words, which bounds its time and memory.
MOST_WORDS = 1024
MOST_LETTERS = 16 * MOST_WORDS  # of a cell, that are looked at
_FEWEST_PLACES = 128
_HEADROOM = 2  # later texts may be so many times as long as the longest so far

RECURRING_ROWS = 3  # a value that is in so many rows may be a level
_JUDGED_TEXTS = 1024  # a limit on the work of telling a column's kind
_PHRASE_WORDS = 3  # a name or a code has fewer
_LEAST_PHRASE_SHARE = 1 / 3  # of the different values
_MOST_RECURRING_SHARE = 1 / 4  # of the different values; a category has more, even with a long tail
SENTENCE_WORDS = 7  # the names of levels are shorter
_FEW_SENTENCES = 64  # so many may be the fixed answers of a form
_MANY_LEVELS = 256  # a category of more has no indicator for the rest at first
_LEAST_TOLD_APART = 1 / 2  # of those levels, by the words that they share
_SIGNS_PER_WORD = 2  # in a script without spaces

# Thai, Lao, Tibetan, Myanmar, Khmer, kana and Han have no spaces, and Hangul joins its particles
# to its words. Each of their signs counts as a word, so that pairs of signs stand in for words.
_UNSPACED = (
    "\u0e01-\u0eff\u0f40-\u0fbc\u1000-\u109f\u1780-\u17d3\u3005\u3041-\u30fa\u30fc"
    "\u3400-\u9fff\uac00-\ud7a3\uf900-\ufaff\U00020000-\U0003ffff"
)
_EMOJI = "\u231a-\u23ff\u25a0-\u27bf\u2b00-\u2bff\U0001f000-\U0001faff"
_SYMBOLS = f"!?%$€£¥{_EMOJI}"
_UNSPACED_SIGN = re.compile(f"[{_UNSPACED}{_EMOJI}]")
_ETHIOPIC_SPACE = "\u1361"  # which Unicode counts as punctuation
_CODE_LETTER = re.compile(r"[\d@_=\\]|://")  # as in codes, addresses and links
_LETTER = re.compile(r"[^\W\d_]")


def words_of(text: str, is_folded: bool = True) -> list[str]:
    """In lower case, and without most punctuation. Formats before 5 folded only the case."""
    text = text[:MOST_LETTERS]
    plain = folded(text) if is_folded else unicodedata.normalize("NFKC", text).casefold()
    return _word_pattern().findall(plain)


def word_codes(
    values: list[Any], places: int, gaps: Collection[str], is_folded: bool
) -> np.ndarray:
    """(rows, places): the codes of each text's first words in their order, and then zeros."""
    codes = np.zeros((len(values), places))
    code_of_word = functools.cache(code_of)
    for row, value in enumerate(values):
        value = shortened(value)
        if is_gap(value, gaps):
            continue
        words = words_of(_as_text(value), is_folded)[:places]
        codes[row, : len(words)] = list(map(code_of_word, words))
    return codes


def shortened(value: Any) -> Any:
    """A cell without the end of a very long text, which is never read."""
    if isinstance(value, str):
        return value[:MOST_LETTERS]
    return value


def places_for(spellings: list[Any]) -> int:
    """How many words of each text to read, in a column that has these values."""
    longest = max((len(words_of(text)) for text in _judged(spellings)), default=0)
    return min(MOST_WORDS, max(_FEWEST_PLACES, _HEADROOM * longest))


def is_free_text(spellings: list[Any], values: list[Any]) -> bool:
    """Whether a column has phrases that seldom recur, or very many that share their words.

    `spellings` are its different values, without the gaps.
    """
    if not spellings:
        return False
    texts = _judged(spellings)
    lengths = np.array([_plain_words(text) for text in texts])
    if (lengths >= _PHRASE_WORDS).mean() < _LEAST_PHRASE_SHARE:
        return False
    counts = Counter(values)
    # A short table may have most of a few levels only twice.
    fewest_rows = 2 if len(spellings) <= _FEW_SENTENCES else RECURRING_ROWS
    recurring = sum(counts[spelling] >= fewest_rows for spelling in spellings)
    if recurring <= _MOST_RECURRING_SHARE * len(spellings):
        return True

    # Oversampled sentences recur, and so do job titles. Their words say more than indicators.
    are_sentences = np.median(lengths) >= SENTENCE_WORDS
    most_levels = _FEW_SENTENCES if are_sentences else _MANY_LEVELS
    return len(spellings) > most_levels and _differ_in_shared_words(texts)


def _differ_in_shared_words(texts: list[str]) -> bool:
    """Levels such as "North branch office 17" differ only in a word of their own."""
    word_sets = [frozenset(words_of(text)) for text in texts]
    counts = Counter(word for words in word_sets for word in words)
    shared = {word for word, count in counts.items() if count >= RECURRING_ROWS}
    return len({words & shared for words in word_sets}) >= _LEAST_TOLD_APART * len(texts)


def _as_text(value: Any) -> str:
    if isinstance(value, bytes):
        return value[:MOST_LETTERS].decode(errors="replace")
    if isinstance(value, float) and value.is_integer():  # a reader's type for "7" beside a gap
        return str(int(value))
    return str(value)


def _judged(spellings: list[Any]) -> list[str]:
    """A sample that does not depend on their order."""
    return [shortened(_as_text(spelling)) for spelling in by_hash(spellings)[:_JUDGED_TEXTS]]


def by_hash(values: list[Any]) -> list[Any]:
    """In an order of which any leading part is a fair sample."""

    def hashed(value: Any) -> int:
        return zlib.crc32(shortened(_as_text(value)).encode(errors="replace"))

    return sorted(values, key=hashed)


def _plain_words(text: str) -> float:
    """How many words of a language it has. Numbers, codes and e-mail addresses are none."""
    spaced, signs = _UNSPACED_SIGN.subn(" ", text)
    spaced = spaced.replace(_ETHIOPIC_SPACE, " ")
    words = signs / _SIGNS_PER_WORD
    for chunk in spaced.split(maxsplit=MOST_WORDS):
        if _LETTER.search(chunk) and not _CODE_LETTER.search(chunk):
            words += 1
    return words


@functools.cache
def _word_pattern() -> re.Pattern[str]:
    # To `re`, the vowel marks of Indic and other scripts are no part of a word.
    letters = map(chr, range(0x300, 0x2000))
    marks = "".join(letter for letter in letters if unicodedata.category(letter)[0] == "M")
    spaced_letter = rf"[^\W_{_UNSPACED}]"
    spaced_word = rf"{spaced_letter}+(?:[{marks}]+{spaced_letter}*)*"
    return re.compile(rf"{spaced_word}|[{_UNSPACED}][{marks}]*|[{_SYMBOLS}]")
