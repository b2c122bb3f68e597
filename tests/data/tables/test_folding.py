import unicodedata
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import torch_bls
from torch_bls.data.tables.columns import Column, coded_words
from torch_bls.data.tables.folding import folded
from torch_bls.data.tables.frames import Cells
from torch_bls.data.tables.words import words_of

ALIKE = [
    ("iğrenç ışık", "İĞRENÇ IŞIK"),
    ("καλός", "ΚΑΛΟΣ"),
    ("جميل", "جَمِـيل"),
    ("عالی کتاب", "عالي كتاب"),
    ("שלום", "שָׁלוֹם"),
    ("wonderful", "won\xadder\u200dful"),
    ("42", "۴۲"),
]


@pytest.mark.parametrize(("one", "other"), ALIKE)
def test_spellings_of_one_word(one, other):
    assert words_of(one) == words_of(other)


@pytest.mark.parametrize("words", ["ma má mà mã", "si sí", "мой мои", "か が", "कम काम", "ป่า ป้า"])
def test_marks_that_tell_words_apart_stay(words):
    assert len({folded(word) for word in words.split()}) == len(words.split())


def test_every_letter_is_one_with_its_capital_and_its_decomposition():
    for letter in map(chr, range(0x2500)):
        if letter.isalpha():
            forms = (letter, letter.upper(), letter.lower(), unicodedata.normalize("NFD", letter))
            assert len(set(map(folded, forms))) == 1, letter


def test_levels_in_a_saved_model(tmp_path):
    taught, asked = (pd.DataFrame({"town": each * 9}) for each in zip(*ALIKE[:6], strict=True))
    y = np.arange(54) % 6
    model = torch_bls.fit((taught, y), columns={"town": "category"}, enhancement_nodes=20)
    model.save(tmp_path / "model")
    assert torch_bls.load(tmp_path / "model").predict(asked).tolist() == y.tolist()


def test_a_column_from_an_earlier_format_reads_as_it_did():
    earlier = Column("note", "text", words=4)
    cells = Cells(["καλός", "ΚΑΛΟΣ"])
    assert not np.array_equal(*coded_words(earlier, cells))
    assert np.array_equal(*coded_words(replace(earlier, is_folded=True), cells))


def test_levels_that_fold_alike_still_match_by_their_case():
    y = np.arange(40) % 2
    taught = pd.DataFrame({"town": np.array(["Kır", "Kir"])[y]})
    model = torch_bls.fit((taught, y), enhancement_nodes=20)
    assert model.predict(pd.DataFrame({"town": ["kır", "kir"]})).tolist() == [0, 1]
