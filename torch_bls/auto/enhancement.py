"""Building enhancement nodes, for a model and for the pilot that stands in for it."""

from dataclasses import dataclass

from torch import Tensor

from torch_bls.arrays import rms
from torch_bls.auto.options import COSTLY_ROWS
from torch_bls.auto.random_weights import enhancement_weights, principal_subspace
from torch_bls.auto.recipe import NodeRecipe
from torch_bls.nn.dense import FixedDense
from torch_bls.nn.enhancement import EnhancementLayer
from torch_bls.nn.feature_map import FeatureNodes
from torch_bls.nn.remainder import LowRankLayer, RemainderLayer
from torch_bls.nn.seeds import FOR_ENHANCEMENT, FOR_PROJECTION, derived_seed

ENERGY_ROWS = 64  # on which a model's nodes are measured; one mean over all nodes needs few
LEAST_REMAINDER = 1e-6  # nodes with a smaller mean square are nothing but their lines


@dataclass(frozen=True)
class NodeInputs:
    """Rows of what enhancement nodes read, Z, and of the columns U that they are drawn for.

    U is Z at a mean square of one. If Z is a table's columns rotated, U has them rotated back, so
    that a node can read a single column of the table.
    """

    Z: Tensor
    U: Tensor
    to_u: Tensor | float  # the matrix or the factor that makes U of Z

    @classmethod
    def of(cls, features: FeatureNodes | None, Z: Tensor) -> "NodeInputs":
        """`features` is the layer that made Z, or None if several did."""
        rotation_back = None if features is None else features.rotation_back()
        if rotation_back is None:
            scale = rms(Z)
            return cls(Z, Z / scale, 1 / scale)
        columns = Z @ rotation_back
        scale = rms(columns)
        return cls(Z, columns / scale, rotation_back / scale)

    @classmethod
    def as_they_are(cls, U: Tensor) -> "NodeInputs":
        """For nodes that read U itself."""
        return cls(U, U, 1.0)

    @property
    def is_rotated(self) -> bool:
        return isinstance(self.to_u, Tensor)

    def weight_for_z(self, weight_for_u: Tensor) -> Tensor:
        if isinstance(self.to_u, Tensor):
            return self.to_u @ weight_for_u
        return self.to_u * weight_for_u


def remainder_layer(
    recipe: NodeRecipe, inputs: NodeInputs, nodes: int, seed: int
) -> RemainderLayer:
    """Random nodes as the recipe describes them, less their lines. All others start from these."""
    weight, bias = enhancement_weights(recipe, inputs.U, nodes, seed)
    return RemainderLayer.fitted(
        inputs.weight_for_z(weight), bias, recipe.enhancement_activation, inputs.Z[:COSTLY_ROWS]
    )


def enhancement_layer(
    recipe: NodeRecipe, draw: int, features: FeatureNodes | None, Z: Tensor, nodes: int
) -> FixedDense:
    """A model's nodes for the rows Z, which the layer `features` made, or if it is None several."""
    Z = Z[:COSTLY_ROWS]
    inputs = NodeInputs.of(features, Z)
    seed = derived_seed(recipe.seed, draw, FOR_ENHANCEMENT)

    projection = _projection(recipe, draw, inputs)
    if projection is not None:
        projected = NodeInputs.as_they_are(Z @ projection)
        return LowRankLayer.behind(projection, remainder_layer(recipe, projected, nodes, seed))

    layer = remainder_layer(recipe, inputs, nodes, seed)
    if recipe.linear_share is not None and _has_remainder(layer, Z):
        return layer
    return EnhancementLayer.of_tensors(layer.activation, weight=layer.weight, bias=layer.bias)


def feature_scale(linear_share: float, enhancement_energy: float, columns: int) -> float:
    """The root mean square at which Z's columns have `linear_share` times the nodes' energy.

    An energy is the mean over the rows of a row's sum of squares.
    """
    return (linear_share * enhancement_energy / columns) ** 0.5


def _projection(recipe: NodeRecipe, draw: int, inputs: NodeInputs) -> Tensor | None:
    """Onto Z's strongest directions, if the nodes are to read only those."""
    if not recipe.rank or inputs.is_rotated or inputs.U.shape[1] <= recipe.rank:
        return None
    if recipe.enhancement_activation == "linear":
        return None  # low-rank nodes lose their lines, and nothing would remain of these
    seed = derived_seed(recipe.seed, draw, FOR_PROJECTION)
    basis = principal_subspace(inputs.U, recipe.rank, seed)
    return basis / rms(inputs.Z @ basis)


def _has_remainder(layer: RemainderLayer, Z: Tensor) -> bool:
    H = layer(Z[:ENERGY_ROWS])
    return bool(H.square().mean() > LEAST_REMAINDER)
