"""A fitted model's recipe in plain values."""

from typing import Any

from torch import nn

from torch_bls.nn.features import BusiestColumns, FeatureLayer
from torch_bls.training.fitted import Fitted


def describe_recipe(fitted: Fitted) -> dict[str, Any]:
    nodes, form = fitted.predictor.nodes, fitted.predictor.form
    layer = next(nodes.each_group()).features
    features = type(nodes.backbone.module).__name__ if nodes.backbone else repr(layer)
    if isinstance(layer, FeatureLayer | BusiestColumns | nn.Flatten):
        features = getattr(layer, "method", "columns")
    warp = nodes.normaliser.warp
    described: dict[str, Any] = {
        "normalise": nodes.normaliser.mode,
        "features": features,
        "feature_nodes": nodes.feature_nodes,
        "enhancement_nodes": nodes.enhancement_nodes,
        "fenced": nodes.normaliser.fence is not None,
        "warped_columns": 0 if warp is None else int((warp.gain > 0).sum()),
    }
    if fitted.history is not None:
        names = (
            "weighs_columns",
            "gain",
            "threshold_share",
            "linear_share",
            "rank",
            "enhancement_activation",
        )
        described |= {name: getattr(fitted.history.recipe, name) for name in names}
    if nodes.encoder is not None:
        columns, unused = (
            zip(form.columns or (), form.kinds or (), strict=True),
            nodes.unused_columns,
        )
        described["columns"] = {
            name: "ignored" if i in unused else kind for i, (name, kind) in enumerate(columns)
        }
    return described
