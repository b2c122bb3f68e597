"""Which rows a model takes for copies of each other."""

from collections.abc import Sequence

from torch_bls.data.inputs import InputForm
from torch_bls.data.rows import Sameness
from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.nodes import Nodes


def sameness_for(nodes: Nodes, form: InputForm, unread_columns: Sequence[int]) -> Sameness:
    layer = nodes.first_features
    if not isinstance(layer, ConvFeatureLayer) or not is_mirrored(nodes):
        return Sameness(tuple(unread_columns))
    has_channels_last = layer.channel_axis(form.shape) == 2
    return Sameness(mirror_axis=-2 if has_channels_last else -1)


def is_mirrored(nodes: Nodes) -> bool:
    """Whether every node gives an image and its mirror image the same value."""
    first, *added = nodes.feature_blocks
    return isinstance(first.layer, ConvFeatureLayer) and first.layer.mirror and not added
