"""The layouts of formats 1 to 4, in today's words.

Those before format 4 carry no version, so each is completed with whatever it lacks. Nothing is
trusted here: the result goes through the same checks as a layout that was written today. The keys
that describe the input's form are passed on as they are.
"""

from collections.abc import Mapping
from typing import Any

from torch import Tensor, nn

from torch_bls.checkpoint.upgrade.groups import groups_as_blocks
from torch_bls.nn.frozen import starts_with_embedding
from torch_bls.nn.saved import Tensors

# What a convolution did before it had each of these options.
_OLD_CONV_OPTIONS = {
    "stride": 1,
    "both_signs": False,
    "deskew": False,
    "contrast": False,
    "shrink": 1,
}


def upgraded_layout(
    layout: dict[str, Any], state: Mapping[str, Tensor], custom: nn.Module | None
) -> tuple[dict[str, Any], Mapping[str, Tensor]]:
    """With the state_dict under today's names. `custom` is the user's features module, if any."""
    if "version" not in layout:
        layout = _in_format_4(layout, Tensors(state), custom)
    if layout["version"] == 4:
        return groups_as_blocks(layout, state)
    return layout, state


def _in_format_4(
    layout: dict[str, Any], tensors: Tensors, custom: nn.Module | None
) -> dict[str, Any]:
    # Format 2 brought tables and probabilities, and format 3 the probabilities' link.
    upgraded = {"version": 4, "encoder": None, "sharpness": None, "link": None, **layout}

    upgraded["normaliser"] = _normaliser(layout, tensors.within("nodes.normaliser."))
    del upgraded["normalise"]
    upgraded.pop("channels", None)

    upgraded["groups"] = [
        _group(group, tensors.within(f"nodes.groups.{number}."), custom)
        for number, group in enumerate(layout["groups"])
    ]
    upgraded["readout"] = _readout(layout["readout"])
    return upgraded


def _normaliser(layout: dict[str, Any], tensors: Tensors) -> dict[str, Any]:
    mode = layout["normalise"]
    # Format 3 marked a convolution's normaliser by a list that held its channel axis.
    if layout.get("channels") is not None:
        (axis,) = layout["channels"]
        return {"kind": "channels", "mode": mode, "channel_axis": axis}
    return {
        "kind": "flat",
        "mode": mode,
        "fenced": "fence.low" in tensors,
        "trends": [],
        "warped": "warp.gain" in tensors,
    }


def _group(group: dict[str, Any], tensors: Tensors, custom: nn.Module | None) -> dict[str, Any]:
    return {
        "features": _features(group["features"], custom),
        "enhancement": _enhancement(group["enhancement"], tensors.within("enhancement.")),
        "levels": group.get("levels"),  # format 3 brought late levels
    }


def _features(features: dict[str, Any] | None, custom: nn.Module | None) -> dict[str, Any] | None:
    if features is None:
        return None
    if features["kind"] == "conv":
        return {**_OLD_CONV_OPTIONS, **features}
    if features["kind"] == "custom" and "takes_integers" not in features:
        # Format 1 gave integers to a module whose first layer is an embedding.
        takes_integers = custom is not None and starts_with_embedding(custom)
        return {**features, "takes_integers": takes_integers}
    return features


def _enhancement(enhancement: dict[str, Any] | None, tensors: Tensors) -> dict[str, Any] | None:
    """Only the names of its tensors tell the layer's kind."""
    if enhancement is None:
        return None
    if "projection" in tensors:
        kind = "low-rank"
    elif "slope" in tensors:
        kind = "remainder"
    else:
        kind = "plain"
    return {**enhancement, "kind": kind}


def _readout(readout: dict[str, Any]) -> dict[str, Any]:
    if "labels" in readout:
        return {"kind": "classes", "labels": readout["labels"]}
    if readout.get("multilabel"):  # format 2 brought these
        return {"kind": "multilabel", "shape": readout["shape"]}
    return {"kind": "values", "shape": readout["shape"]}
