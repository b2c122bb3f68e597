"""A fitted model's recipe in plain values."""

from typing import Any

from torch_bls.data.inputs import InputForm
from torch_bls.nn.nodes import Nodes
from torch_bls.nn.rules import RuleBlock
from torch_bls.nn.scaling import Normaliser
from torch_bls.nn.terms import TermBlock
from torch_bls.training.fitted import Fitted

# These are known only from a fit's history, which a state_dict does not carry.
_RECIPE_FIELDS = (
    "weighs_columns",
    "gain",
    "threshold_share",
    "linear_share",
    "rank",
    "enhancement_activation",
)


def describe_recipe(fitted: Fitted) -> dict[str, Any]:
    nodes = fitted.predictor.nodes
    described: dict[str, Any] = {
        "normalise": nodes.normaliser.mode,
        "features": nodes.first_features.summary,
        "feature_nodes": nodes.feature_nodes,
        "enhancement_nodes": nodes.enhancement_nodes,
        "rule_nodes": nodes.count(RuleBlock.kind),
        "fenced": nodes.normaliser.fence is not None,
        "warped_columns": _warped_columns(nodes.normaliser),
    }
    if fitted.history is not None:
        for name in _RECIPE_FIELDS:
            described[name] = getattr(fitted.history.recipe, name)
    if nodes.vocabularies:
        described["term_nodes"] = nodes.count(TermBlock.kind)
    if nodes.encoder is not None:
        described["columns"] = _column_kinds(fitted.predictor.form, nodes)
    return described


def _warped_columns(normaliser: Normaliser) -> int:
    if normaliser.warp is None:
        return 0
    is_warped = normaliser.warp.gain > 0
    return int(is_warped.sum())


def _column_kinds(form: InputForm, nodes: Nodes) -> dict[str, str]:
    names = form.columns or ()
    kinds = list(form.kinds or ())
    for position in nodes.unused_columns:
        kinds[position] = "ignored"
    return dict(zip(names, kinds, strict=True))
