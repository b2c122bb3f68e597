"""Columns of free text."""

import pickle
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import torch
from sklearn.feature_extraction.text import TfidfVectorizer
from torch.utils.data import DataLoader

import torch_bls
from torch_bls.cli import main
from torch_bls.data.tables.cells import code_of
from torch_bls.data.tables.frames import as_frame
from torch_bls.data.tables.schema import Schema, TableOptions
from torch_bls.data.tables.stacking import distinct_cells, stacked
from torch_bls.data.tables.words import words_of
from torch_bls.sklearn import BLSClassifier

FILLER = ["the", "parcel", "came", "on", "monday", "and", "it", "was", "very", "much", "so", "too"]
MOODS = {"good": ["great", "lovely"], "bad": ["awful", "dull"]}


def sentences(rows, seed=0):
    rng = np.random.default_rng(seed)
    labels = rng.choice(list(MOODS), rows).tolist()
    texts = [" ".join([*rng.choice(FILLER, 7), rng.choice(MOODS[label])]) for label in labels]
    return texts, labels


TEXTS, LABELS = sentences(100)
NEW_TEXTS, NEW_LABELS = sentences(20, seed=1)


def fit(data, **options):
    return torch_bls.fit(data, **{"enhancement_nodes": 20, "seed": 0, **options})


def kind_of(values):
    return Schema.learnt(as_frame({"x": values}), TableOptions()).columns[0].kind


def knows(model, word):
    return code_of(word) in model.state_dict()["nodes.encoder.texts.0.codes"].tolist()


@pytest.fixture(scope="module")
def model():
    return fit((TEXTS, LABELS))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("Don't STOP, café 42!", ["don", "t", "stop", "café", "42", "!"]),
        ("cafe\u0301 \uff21\uff22", ["café", "ab"]),
        ("iPhone很好用", ["iphone", "很", "好", "用"]),
        ("यह किताब अच्छी", ["यह", "किताब", "अच्छी"]),
        ("⭐⭐ ⏰🆗👍", ["⭐", "⭐", "⏰", "🆗", "👍"]),
        ("ดีมาก", ["ดี", "ม", "า", "ก"]),
    ],
)
def test_words_in_any_script(text, words):
    assert words_of(text) == words


def test_text_is_told_from_categories_and_identifiers():
    rng = np.random.default_rng(0)
    signs = list("山川田中本日月火水木")
    assert kind_of(TEXTS + TEXTS[:5] * 20 + [None]) == "text"
    assert kind_of(TEXTS * 5) == "text"
    assert kind_of(["\u1361".join(rng.choice(["ሰላም", "ቤት", "ውሃ"], 6)) for _ in range(50)]) == "text"
    assert kind_of(["".join(rng.choice(signs, 12)) for _ in range(50)]) == "text"
    assert kind_of(["".join(rng.choice(list("😀😡🍕🚗⭐"), 8)) for _ in range(50)]) == "text"
    for values in (
        [str(uuid.UUID(bytes=rng.bytes(16))) for _ in range(100)],
        [f"ann.lee{number}@example.com" for number in range(100)],
        [f"INV 2024 {number} AB" for number in range(100)],
        ["I do not agree at all with this", "I agree with all of this"] * 50,
        [f"North branch office {number}" for number in range(300)] * 4,
        ["New York City", "Rio de Janeiro", "Dar es Salaam"] * 2,
        pd.Series(TEXTS, dtype="category"),
    ):
        assert kind_of(values) == "category"


def test_the_short_frames_of_ranks_show_the_same_kinds():
    frame = as_frame({"text": TEXTS[:5] + [None] * 95, "level": TEXTS[:2] * 50, "id": TEXTS})
    short = stacked([distinct_cells(frame[np.arange(rank, 100, 2)]) for rank in (0, 1)])
    assert Schema.learnt(short, TableOptions()) == Schema.learnt(frame, TableOptions())


def test_term_nodes_are_scikit_learns_tf_idf_with_pairs_at_half_weight(model):
    vectorizer = TfidfVectorizer(ngram_range=(1, 2), min_df=3, sublinear_tf=True, norm=None)
    expected = vectorizer.fit(TEXTS).transform(NEW_TEXTS).toarray()
    expected[:, [" " in term for term in vectorizer.get_feature_names_out()]] /= 2
    expected /= np.linalg.norm(expected, axis=1, keepdims=True)
    assert model.recipe["term_nodes"] == expected.shape[1]
    nodes = model.transform(NEW_TEXTS)[:, -expected.shape[1] :].numpy()
    nodes = nodes / np.linalg.norm(nodes[0])
    np.testing.assert_allclose(nodes @ nodes.T, expected @ expected.T, atol=1e-5)


@pytest.mark.parametrize("container", [list, tuple, np.array, pd.Series, pl.Series, pa.array])
def test_any_vector_of_strings_is_a_table(container, model):
    own = fit((container(TEXTS[:30]), LABELS[:30]))
    assert list(own.recipe["columns"].values()) == ["text"]
    assert model.predict(container(NEW_TEXTS)).tolist() == NEW_LABELS


def test_samples_and_loaders(model):
    pairs = list(zip(TEXTS, LABELS, strict=True))
    for data in (pairs, DataLoader(pairs, batch_size=7)):
        assert fit(data).predict(data).tolist() == LABELS
    assert model.predict("it was lovely").tolist() == ["good"]
    assert model.predict_proba([None, "", "unheard of"]).isfinite().all()
    torch.testing.assert_close(model(model.encode_table(NEW_TEXTS)), model(NEW_TEXTS))


def test_a_word_needs_three_different_rows():
    texts = TEXTS + [f"{text} thrice" for text in TEXTS[:3]]
    texts += [f"{text} twice twice" for text in TEXTS[:2]] + ["it was my secret"] * 9
    table = pd.DataFrame({"note": texts, "id": [f"r{row}" for row in range(len(texts))]})
    with pytest.warns(UserWarning, match="leaves out the column.*'id'"):
        model = fit((table, np.arange(len(texts)) % 2))
    assert knows(model, "thrice")
    assert not knows(model, "twice")
    assert not knows(model, "secret")


def test_a_text_with_no_common_word_is_reported():
    with pytest.warns(UserWarning, match="no word that is in 3 different rows"):
        fit((["one two three", "four five six", "a b c", "d e f"], [0, 1, 0, 1]))


def test_texts_work_beside_other_columns():
    rng = np.random.default_rng(0)
    colours = rng.choice(["red", "blue", None], 100)
    table = pd.DataFrame({"note": TEXTS, "size": rng.normal(size=100), "colour": colours})
    y = table["size"] + 2 * (np.array(LABELS) == "good") + 2 * (colours == "red")
    model = fit((table[:80], y[:80]), columns={"colour": "text"})
    assert model.recipe["columns"] == {"note": "text", "size": "number", "colour": "text"}
    assert np.abs(model.predict(table[80:]).numpy() - y[80:]).mean() < 0.2


def test_a_name_may_mean_more_than_its_words_and_pairs():
    rng = np.random.default_rng(0)
    names = np.array([f"{a} branch {b}" for a in FILLER[:6] for b in FILLER[6:]])
    levels = rng.integers(len(names), size=300)
    table = pd.DataFrame({"name": names[levels], "size": rng.normal(size=300)})
    y = rng.normal(size=len(names))[levels]
    model = fit((table[:250], y[:250]), columns={"name": "text"})
    assert np.square(model.predict(table[250:]).numpy() - y[250:]).mean() < 0.1


def test_names_that_are_taken_for_text_are_reported():
    names = [f"{a} {b} {c}" for a in FILLER for b in FILLER[:5] for c in FILLER[5:10]] * 3
    with pytest.warns(UserWarning, match="read as text.*cannot be exported.*'category'"):
        fit((names, np.arange(len(names)) % 2))


def test_only_the_start_of_a_very_long_text_is_read():
    long_text = "great " * 10**6
    model = fit(([*TEXTS[:30], long_text], [*LABELS[:30], "good"]))
    assert model.encode_table([long_text]).shape == (1, 1 + 1024)
    assert len(pickle.dumps(model._fitted.state.young.rows.x)) < 50_000


def test_saving(model, tmp_path):
    model.save(tmp_path / "m", training_state=True)
    empty = torch_bls.BLS()
    empty.load_state_dict(model.state_dict())
    for twin in (torch_bls.load(tmp_path / "m"), empty, pickle.loads(pickle.dumps(model))):
        torch.testing.assert_close(twin(NEW_TEXTS), model(NEW_TEXTS))


def test_a_young_stream_learns_its_vocabulary_again():
    model = torch_bls.BLS(enhancement_nodes=20, seed=0)
    for rows in (slice(1), slice(1, 10), slice(10, 100)):
        model.partial_fit((TEXTS[rows], LABELS[rows]))
    assert model.predict(NEW_TEXTS).tolist() == NEW_LABELS


def test_the_estimator_takes_strings():
    estimator = BLSClassifier(enhancement_nodes=20, random_state=0).fit(TEXTS, LABELS)
    estimator.partial_fit(np.array(NEW_TEXTS), NEW_LABELS)
    assert estimator.score(pd.Series(NEW_TEXTS), NEW_LABELS) == 1


def test_an_export_says_why_it_cannot_be(model, tmp_path):
    with pytest.raises(ValueError, match=r"free text.*cannot be exported"):
        model.export_onnx(tmp_path / "m.onnx")
    assert not list(tmp_path.iterdir())


def test_a_file_of_labelled_sentences(tmp_path):
    table = pd.DataFrame({"text": [*TEXTS, "great " * 50_000], "label": [*LABELS, "good"]})
    table.to_csv(tmp_path / "train.csv", index=False)
    pd.DataFrame({"text": NEW_TEXTS}).to_csv(tmp_path / "new.csv", index=False)
    train, new, saved, out = (str(tmp_path / n) for n in ("train.csv", "new.csv", "m", "out.csv"))
    main(["train", train, "--target", "label", "--enhancement-nodes", "20", "--save", saved])
    main(["predict", saved, new, "--output", out])
    assert pd.read_csv(out).iloc[:, 0].tolist() == NEW_LABELS


@pytest.mark.full
def test_a_sorted_loader_gets_the_words_of_its_last_class():
    texts, _ = sentences(6000)
    labels = np.arange(6000) >= 5000
    texts[5000:] = ["refund " + text.partition(" ")[2] for text in texts[5000:]]
    model = fit(DataLoader(list(zip(texts, labels, strict=True)), batch_size=500))
    assert knows(model, "refund")
    assert (model.predict(texts[::50]).numpy() == labels[::50]).all()


def test_words_of_two_signs_are_learnt_in_a_script_without_spaces():
    """Both classes have the same signs, and only their order tells the words apart."""
    rng = np.random.default_rng(0)
    y = rng.integers(2, size=600)
    signs = list("山川田中月火水木金土")
    texts = [
        "".join([*rng.choice(signs, 7), ("日本", "本日")[label], *rng.choice(signs, 7)])
        for label in y
    ]
    frame = pd.DataFrame({"note": texts})
    model = torch_bls.fit((frame[:400], y[:400]), enhancement_nodes=50, seed=0)
    assert (model.predict(frame[400:]).numpy() == y[400:]).mean() > 0.95
