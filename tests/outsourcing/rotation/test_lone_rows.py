"""Repeated rows, and rows that stand alone: what is sent of them, and when a fit warns."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torch_bls
from benchmarks.support import table_exposure
from tests.support.clouds import Recorder, outsourced
from torch_bls.auto import sampling
from torch_bls.training import late_levels

SMALL = {"nodes": 150, "rows": 1500, "chunk_rows": 512}
PLAIN = {"enhancement_nodes": 40, "normalise": "column"}  # which spares most of the recipe search


def sent_rows(cloud):
    return sum(map(len, cloud.sent("accumulate", "chunk")))


def categories(rows, levels=6):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.integers(levels, size=(rows, 2)), columns=["a", "b"]).map("no. {}".format)
    return x, rng.normal(size=rows) + (x.a == "no. 1")


@pytest.mark.filterwarnings("ignore::torch_bls.PrivacyWarning")
@pytest.mark.parametrize("seed", range(3))
def test_equal_rows_travel_once_and_give_the_weights_of_all_of_them(seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rng.integers(20, 200), 5))
    x = x[rng.integers(len(x), size=2000)]
    y = np.sin(x[:, 0]) + rng.normal(size=len(x))
    weights = rng.uniform(0.5, 2, len(x))
    options = {"sample_weight": weights, "enhancement_nodes": 40, "ridge": 0.1, "seed": 0}
    cloud = Recorder()

    model = torch_bls.fit((x, y), solver=outsourced(cloud, wire_bits=32, chunk_rows=256), **options)

    assert sent_rows(cloud) == len(np.unique(x, axis=0))
    local = torch_bls.fit((x, y), **options)
    torch.testing.assert_close(model.predict(x), local.predict(x), atol=1e-3, rtol=0)


def test_rows_that_differ_in_one_digit_are_not_merged():
    x = np.random.default_rng(0).normal(size=(300, 4))
    x = np.concatenate([x, x + np.array([1e-3, 0, 0, 0])])
    cloud = Recorder()
    torch_bls.fit((x, x[:, 1]), solver=outsourced(cloud), **PLAIN)
    assert sent_rows(cloud) == 600


def test_comparing_chunks_finds_distinct_rows_only_if_they_are_not_merged():
    weakened, _ = table_exposure.categories((4, 4), weakened=True, **SMALL)
    today, has_warned = table_exposure.categories((4, 4), **SMALL)
    assert weakened > 0.7
    assert today < 0.3
    assert has_warned


def test_the_one_row_of_a_late_level_is_found_only_if_it_gets_a_column():
    weakened, _ = table_exposure.late_level(
        1, weakened=True, wire_bits=16, **SMALL | {"rows": 3000}
    )
    today, _ = table_exposure.late_level(1, **SMALL | {"rows": 3000})
    assert weakened > 0.995
    assert today < 0.99


@pytest.mark.parametrize(("count", "new_columns"), [(1, 0), (5, 1)])
def test_a_level_far_down_a_table_gets_a_column_only_in_company(count, new_columns, monkeypatch):
    monkeypatch.setattr(late_levels, "WINDOW_ROWS", 500)
    monkeypatch.setattr(sampling, "CALIBRATION_ROWS", 50)
    x, y = table_exposure.ordinary(2000)
    x.loc[2000 - count :, "kind"] = "new"
    cloud = Recorder()
    model = torch_bls.fit((x, y), solver=outsourced(cloud), enhancement_nodes=20, seed=0)
    assert len(model.nodes.late_levels) == new_columns
    assert "read_gram" not in {request.op for request in cloud.requests}  # nothing was widened


def heavy_row(rows):
    return table_exposure.ordinary(rows), {"sample_weight": np.r_[np.ones(rows - 1), 1e4]}


@pytest.mark.parametrize(
    ("make", "cause"),
    [(lambda rows: (categories(rows), {}), "36 distinct"), (heavy_row, "outweigh the rest")],
)
def test_a_warning_that_is_made_an_error_stops_the_fit_before_any_row_is_sent(make, cause):
    data, options = make(1500)
    cloud = Recorder()
    solver = outsourced(cloud, chunk_rows=512)
    with warnings.catch_warnings():
        warnings.simplefilter("error", torch_bls.PrivacyWarning)
        with pytest.raises(torch_bls.PrivacyWarning, match=f"{cause}.*Fit locally.*sharing"):
            torch_bls.fit(data, solver=solver, **options, **PLAIN)
    assert not any(request.tensors for request in cloud.requests)


def test_a_fit_warns_once_and_only_under_the_rotation():
    counts = {}
    for protocol in ("rotation", "sharing"):
        solver = outsourced(protocol=protocol, chunk_rows=256)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch_bls.fit(categories(2000), solver=solver, **PLAIN)
        counts[protocol] = [each.category for each in caught].count(torch_bls.PrivacyWarning)
    assert counts == {"rotation": 1, "sharing": 0}


@pytest.mark.parametrize("kind", ["light", "repeated"])
def test_an_increment_that_is_in_effect_one_row_can_be_stopped(kind):
    x, y = table_exposure.ordinary(600)
    cloud = Recorder()
    places = np.arange(300) if kind == "light" else np.zeros(300, int)
    weights = np.r_[1.0, np.full(299, 1e-6)] if kind == "light" else None
    with warnings.catch_warnings():
        warnings.simplefilter("error", torch_bls.PrivacyWarning)
        model = torch_bls.fit((x, y), enhancement_nodes=100, seed=0, solver=outsourced(cloud))
        with pytest.raises(torch_bls.PrivacyWarning, match="min_increment_rows"):
            model.partial_fit((x.iloc[places], y[places]), sample_weight=weights)
    assert sent_rows(cloud) == model.report.rows == 600


def test_an_increment_of_one_row_with_jitter_can_be_stopped():
    x = np.random.default_rng(0).normal(size=(600, 4))
    readings = x[0] + 0.003 * x[300:]
    cloud = Recorder()
    with warnings.catch_warnings():
        warnings.simplefilter("error", torch_bls.PrivacyWarning)
        model = torch_bls.fit((x, x[:, 1]), seed=0, solver=outsourced(cloud), **PLAIN)
        with pytest.raises(torch_bls.PrivacyWarning, match="nearly one row"):
            model.partial_fit((readings, readings[:, 1]))
    assert sent_rows(cloud) == 600


@pytest.mark.filterwarnings("error::torch_bls.PrivacyWarning")
def test_a_small_increment_of_texts_warns_before_it_is_sent():
    rng = np.random.default_rng(0)
    words = [f"word{letter}" for letter in "abcdefghijkl"]
    x = pd.DataFrame({"note": [" ".join(rng.choice(words, 8)) for _ in range(3500)]})
    y = x.note.str.contains("worda").to_numpy()
    cloud = Recorder()
    options = {"columns": {"note": "text"}, "enhancement_nodes": 20, "seed": 0}
    model = torch_bls.fit((x[:1100], y[:1100]), solver=outsourced(cloud), **options)
    with pytest.raises(torch_bls.PrivacyWarning, match="only 300.*rare word"):
        model.partial_fit((x[1100:1400], y[1100:1400]))
    assert len(cloud.sent("accumulate", "chunk")) == 1
    assert model.partial_fit((x[1100:], y[1100:])).report.rows == 3500
