"""A basis: all that turns a row into a row of A and of Y."""

import dataclasses
import hashlib
import json
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torch_bls.arrays import raw_bytes
from torch_bls.auto.copies import sameness_for
from torch_bls.auto.recipe import NodeRecipe
from torch_bls.data.inputs import InputForm
from torch_bls.data.rows import Sameness
from torch_bls.data.targets import ClassTargets, Label, Targets
from torch_bls.nn.nodes import Nodes


@dataclass(frozen=True, kw_only=True)
class Basis:
    form: InputForm
    nodes: Nodes
    targets: Targets
    recipe: NodeRecipe  # by which the nodes were made

    @property
    def labels(self) -> list[Label]:
        """In the order of Y's columns. Targets that are values have none."""
        return self.targets.labels if isinstance(self.targets, ClassTargets) else []

    @property
    def sameness(self) -> Sameness:
        return sameness_for(self.nodes, self.form, self.recipe.unread_columns)

    def with_labels(self, labels: list[Label]) -> "Basis":
        if not isinstance(self.targets, ClassTargets):
            return self
        targets = replace(self.targets, labels=[])
        targets.include(labels)
        return replace(self, targets=targets)

    def digest(self) -> str:
        """Equal for two bases whose sums may be added.

        Their classes may differ, and so may the classes' weights, which belong to the rows.
        """
        nodes = self.nodes
        tensors = {
            name: part for name, part in nodes.state_dict().items() if isinstance(part, Tensor)
        }
        described = [
            _reading(self.form),
            None if nodes.encoder is None else list(map(dataclasses.astuple, nodes.encoder.codes)),
            nodes.normaliser.mode,
            [[block.kind, block.entry()] for block in nodes.each_block()],
            None if isinstance(self.targets, ClassTargets) else dataclasses.astuple(self.targets),
            [[name, str(part.dtype), part.shape] for name, part in tensors.items()],
        ]
        digest = hashlib.sha256(json.dumps(described).encode())
        for part in tensors.values():
            digest.update(raw_bytes(part))
        return digest.hexdigest()


def _reading(form: InputForm) -> list[Any]:
    """What decides the numbers that an input becomes."""
    columns = [] if form.schema is None else form.schema.columns
    cells = [[each.name, each.kind, each.notation, each.zone, each.words] for each in columns]
    return [form.shape, form.time_axis, form.channels, cells, *filter(None, [form.full_shape])]
