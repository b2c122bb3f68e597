"""Trials of dense nodes on very wide rows."""

import pytest
import torch
from torch.nn import functional

import torch_bls
from tests.support.data import relative_error
from torch_bls.auto.search.row_span import in_own_span
from torch_bls.nn.features import FeatureLayer


def normal(*shape):
    """Each shape has values of its own."""
    return torch.randn(*shape, generator=torch.Generator().manual_seed(sum(shape)))


def test_the_rotated_rows_keep_their_mean_products():
    x = normal(20, 3, 40, 40) + 5
    x[1] = x[0]
    flat = x.flatten(1)
    rotated = in_own_span(x)
    assert rotated.shape == (20, 20)
    assert relative_error(rotated @ rotated.T / 20, flat @ flat.T / 4800) < 1e-5


def test_no_weights_are_drawn_for_the_pixels_of_a_rival_that_loses(monkeypatch):
    widths = []
    build = FeatureLayer.__init__

    def noted(self, in_features, *arguments, **options):
        widths.append(in_features)
        build(self, in_features, *arguments, **options)

    monkeypatch.setattr(FeatureLayer, "__init__", noted)
    y = torch.arange(40) % 2
    stripes = torch.sin(torch.arange(72) + 9 * normal(40, 1, 1)).expand(40, 72, 72)
    x = torch.where(y[:, None, None] == 1, stripes, stripes.mT) + normal(40, 72, 72)
    model = torch_bls.fit((x, y), enhancement_nodes=20, seed=0)
    assert "Conv" in model.recipe["features"] and set(widths) == {40}


@pytest.mark.full
def test_dense_nodes_still_win_on_large_images():
    """The target is the strength of a fine pattern, which shrinking and pooling average away."""
    strengths = normal(400, 8)
    checks = (torch.arange(72)[:, None] + torch.arange(72)) % 2 * 2 - 1
    patterns = checks * functional.interpolate(normal(1, 8, 36, 36), 72)[0]
    x = torch.tensordot(strengths, patterns, 1) + normal(400, 72, 72)
    y = strengths[:, 0]
    model = torch_bls.fit((x[:300], y[:300]), enhancement_nodes=20, seed=0)
    assert "Conv" not in model.recipe["features"]
    assert relative_error(model.predict(x[300:]), y[300:]) < 0.1
