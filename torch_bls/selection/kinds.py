"""The one place where the kind of an input is decided."""

import math

from torch_bls.nn.conv import ConvFeatureLayer
from torch_bls.nn.series import SeriesFeatureLayer
from torch_bls.selection.candidates import WIDEST_TABLE, Candidates
from torch_bls.selection.images import SMALLEST_IMAGE, ImageCandidates
from torch_bls.selection.options import ModelOptions
from torch_bls.selection.series import SeriesCandidates
from torch_bls.selection.tables import TableCandidates
from torch_bls.selection.vectors import VectorCandidates

_SHORTEST_SERIES = 4
_BY_LAYER = {ConvFeatureLayer: ImageCandidates, SeriesFeatureLayer: SeriesCandidates}


def kind_of(shape: tuple[int, ...], options: ModelOptions) -> type[Candidates]:
    """For samples of this shape."""
    if type(options.features) in _BY_LAYER:
        return _BY_LAYER[type(options.features)]  # type: ignore[index, return-value]
    if options.features == "conv":
        if len(shape) > 3 or max(shape) < _SHORTEST_SERIES:
            raise ValueError(
                "features='conv' takes images of (channels, height, width) or (height, width), and "
                f"series of (channels, steps), not samples of the shape {tuple(shape)}."
            )
        is_image = len(shape) == 3 or (len(shape) == 2 and max(shape) < 2 * min(shape))
        return ImageCandidates if is_image else SeriesCandidates
    if sum(length > 1 for length in shape) >= 2 and math.prod(shape) >= SMALLEST_IMAGE:
        return ImageCandidates
    return TableCandidates if math.prod(shape) <= WIDEST_TABLE else VectorCandidates
