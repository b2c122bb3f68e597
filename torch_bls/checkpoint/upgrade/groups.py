"""Up to format 4 the nodes were groups, each with a slot for every kind. They become blocks."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from torch import Tensor

from torch_bls.checkpoint.rows import prefixed
from torch_bls.nn.saved import require, within

_GROUPS = "nodes.groups."


class _Block(NamedTuple):
    entry: dict[str, Any]
    tensors: dict[str, Tensor]


def groups_as_blocks(
    layout: dict[str, Any], state: Mapping[str, Tensor]
) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The layout of format 5, and the state_dict under its names. No column of A moves."""
    tensors = {name: value for name, value in state.items() if not name.startswith(_GROUPS)}
    entries = []
    for number, block in enumerate(_blocks(layout, _by_group(state))):
        entries.append(block.entry)
        tensors |= prefixed(block.tensors, f"nodes.blocks.{number}.")
    upgraded = {**layout, "version": 5, "blocks": entries}
    del upgraded["groups"]
    return upgraded, tensors


def _by_group(state: Mapping[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    groups: dict[str, dict[str, Tensor]] = {}
    for key, tensor in within(state, _GROUPS).items():
        number, _, name = key.partition(".")
        groups.setdefault(number, {})[name] = tensor
    return groups


def _blocks(layout: dict[str, Any], groups: dict[str, dict[str, Tensor]]) -> Iterator[_Block]:
    feature_blocks = 0
    for number, group in enumerate(layout["groups"]):
        tensors = groups[str(number)]
        reads = range(feature_blocks)  # unless the group has feature nodes of its own
        if group["features"] is not None:
            scaler = prefixed(within(tensors, "scaler."), "scaler.")
            layer = prefixed(within(tensors, "features."), "layer.")
            yield _Block({"kind": "features", "layer": group["features"]}, scaler | layer)
            reads = range(feature_blocks, feature_blocks + 1)
            feature_blocks += 1
        if group["enhancement"] is not None:
            entry = {"kind": "enhancement", "layer": group["enhancement"], "reads": list(reads)}
            yield _Block(entry, prefixed(within(tensors, "enhancement."), "layer."))
        if group.get("has_rules"):
            yield _Block({"kind": "rules"}, within(tensors, "rules."))
        if group["levels"] is not None:
            yield _Block({**group["levels"], "kind": "levels"}, within(tensors, "levels."))
        if number == 0:
            yield _Block({"kind": "constant"}, {})
            yield from _term_blocks(len(layout.get("vocabularies", ())), tensors)


def _term_blocks(vocabularies: int, tensors: dict[str, Tensor]) -> Iterator[_Block]:
    """One layer served all the vocabularies."""
    for number in range(vocabularies):
        sizes = tensors["terms.size"]
        require(sizes.shape == (vocabularies,), "the term nodes do not fit the vocabularies")
        yield _Block({"kind": "terms", "vocabulary": number}, {"size": sizes[number]})
