"""Copies that differ only in what no node reads, and classes that only a mirror tells apart."""

import numpy as np
import pandas as pd
import pytest

import torch_bls

MIRRORED = {"enhancement_nodes": 0, "seed": 0}


def mirrored_layer():
    return torch_bls.ConvFeatureLayer(1, 16, kernel_size=3, pool=4, mirror=True, seed=0)


@pytest.mark.parametrize("ids", [range(900), [f"u{row:06x}" for row in range(900)]])
def test_an_identifier_does_not_hide_copies(ids):
    rng = np.random.default_rng(0)
    x = pd.DataFrame(rng.normal(size=(300, 3)), columns=list("abc"))
    y = x.a.to_numpy() + rng.normal(size=300)
    places = rng.permutation(np.arange(900) % 300)
    data = (x.iloc[places].assign(id=list(ids)), y[places])
    options = {"enhancement_nodes": 300, "seed": 0}
    with pytest.warns(UserWarning, match="leaves out the column"):
        model = torch_bls.fit(data, **options)
    told = torch_bls.fit(data, columns={"id": "ignore"}, **options)
    assert model.ridge == told.ridge
    assert model.report.estimated_score == pytest.approx(told.report.estimated_score, rel=1e-3)
    assert model.add_nodes(data, enhancement_nodes=5).report.estimated_score > 0.8


def test_flipped_copies_do_not_flatter_a_mirrored_model():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(120, 1, 8, 8)).astype("f4")
    y = rng.integers(2, size=120)  # which nothing tells
    both = (np.concatenate([x, x[..., ::-1]]), np.tile(y, 2))
    model = torch_bls.fit(both, features=mirrored_layer(), ridge=1e-3, **MIRRORED)
    assert model.report.estimated_score < 0.68


def bars(places, rng):
    """A bright column of pixels at each of these places, or a bright row for a negative one."""
    y = rng.choice(places, 300)
    x = 0.2 * rng.normal(size=(300, 1, 8, 8)).astype("f4")
    for image, place in zip(x[:, 0], y, strict=True):
        (image if place < 0 else image.T)[place] += 1
    return x, y


def test_later_classes_that_mirror_each_other_are_named():
    rng = np.random.default_rng(0)
    model = torch_bls.fit(bars([-1, -4], rng), features=mirrored_layer(), **MIRRORED)
    model.partial_fit(bars([-7, 3], rng))
    with pytest.warns(UserWarning, match=r"new class [16] from [16].*mirror"):
        model.partial_fit(bars([1, 6], rng))


def test_heavy_rare_classes_do_not_darken_the_estimate_of_the_others():
    rng = np.random.default_rng(0)
    centres = 0.3 * rng.normal(size=(6, 128))
    y = np.concatenate([np.arange(2000) % 3, 3 + np.arange(9) % 3, np.arange(3000) % 3])
    x = (centres[y] + rng.normal(size=(len(y), 128))).astype("f4")
    options = {"enhancement_nodes": 0, "features": "orthogonal", "feature_nodes": 128, "seed": 0}
    model = torch_bls.fit((x[:2009], y[:2009]), class_weight="balanced", **options)
    accuracy = (model.predict(x[2009:]).numpy() == y[2009:]).mean()
    assert abs(model.report.estimated_score - accuracy) < 3 * model.report.standard_error
