"""Enhancement nodes without their linear part.

ξ(p) is mostly a line in p, and Z already spans that line. Taking it out leaves the span of A as it
is, but spends every bit of a float32 product or a narrow wire on what the node adds.
"""

import torch
from torch import Tensor

from torch_bls.kernels import calls
from torch_bls.nn.activations import ACTIVATIONS
from torch_bls.nn.dense import FixedDense

# Nodes are computed a tile at a time, so that their values stay in the cache. `benchmarks.peers`
# times it.
_TILE_VALUES = 2**17
_FEWEST_TILE_NODES = 128
_TILE_ALIGNMENT = 16  # a tile's width is a multiple of this

_LEAST_VARIANCE = 1e-8  # a pre-activation that varies less is constant, and has no slope


class RemainderLayer(FixedDense):
    """H = ξ(p) − slope · p − offset, for p = ZW + b."""

    slope: Tensor
    offset: Tensor

    @classmethod
    def fitted(cls, weight: Tensor, bias: Tensor, activation: str, Z: Tensor) -> "RemainderLayer":
        """With each node's least-squares line on the rows Z."""
        slope = torch.empty_like(bias)
        offset = torch.empty_like(bias)
        for tile in _tiles(len(bias), len(Z)):
            p = torch.addmm(bias[tile], Z, weight[:, tile])
            h = ACTIVATIONS[activation](p.clone())
            mean = p.mean(dim=0)
            p -= mean
            variance = p.square().mean(dim=0)
            covariance = (p * h).mean(dim=0)
            slope[tile] = torch.where(variance > _LEAST_VARIANCE, covariance / variance, 0.0)
            offset[tile] = h.mean(dim=0) - slope[tile] * mean
        return cls.of_tensors(activation, weight=weight, bias=bias, slope=slope, offset=offset)

    def forward(self, x: Tensor) -> Tensor:
        return self._nodes(self._flat(x), slice(None))

    def fill(self, x: Tensor, out: Tensor) -> None:
        lines = [self.bias, self.slope, self.offset]
        is_compiled = self.activation == "relu" and calls.can_take(x, self.weight, out, *lines)
        if is_compiled and calls.has_plain_rows(out):
            calls.run("relu_remainders", [x.contiguous(), self.weight.contiguous(), out, *lines])
            return
        for tile in _tiles(self.nodes, len(x)):
            self._nodes(x, tile, out[:, tile])

    def _nodes(self, x: Tensor, tile: slice, out: Tensor | None = None) -> Tensor:
        weight = self.weight[:, tile]
        bias = self.bias[tile]
        slope = self.slope[tile]
        offset = self.offset[tile]

        if self.activation == "tanh":
            # tanh(p) = 2σ(2p) − 1, and torch's sigmoid is three times as fast as its tanh.
            twice_p = torch.addmm(bias, x, weight, beta=2, alpha=2)
            h = torch.add(-1 - offset, twice_p.sigmoid(), alpha=2)
            return torch.addcmul(h, twice_p, slope, value=-0.5, out=out)

        p = torch.addmm(bias, x, weight)
        # p is needed again, and an activation may work in place. ReLU can do without the copy.
        h = p.relu() if self.activation == "relu" else ACTIVATIONS[self.activation](p.clone())
        h = h - offset
        return torch.addcmul(h, p, slope, value=-1, out=out)


class LowRankLayer(RemainderLayer):
    """The same nodes of a projection of Z: cheaper than reading all of a wide Z, and better."""

    projection: Tensor  # (Z's columns, rank)

    @classmethod
    def behind(cls, projection: Tensor, layer: RemainderLayer) -> "LowRankLayer":
        """The nodes of `layer`, which reads Z @ projection."""
        buffers = dict(layer.named_buffers())
        return cls.of_tensors(layer.activation, **buffers, projection=projection)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x @ self.projection)

    def fill(self, x: Tensor, out: Tensor) -> None:
        if calls.can_take(x, self.projection):
            projected = x.new_empty(len(x), self.projection.shape[1])
            calls.run("project", [x.contiguous(), self.projection.contiguous(), projected])
        else:
            projected = x @ self.projection
        super().fill(projected, out)

    def divide_inputs(self, scales: Tensor) -> None:
        self.projection = self.projection / scales.reshape(-1, 1)


def _tiles(nodes: int, rows: int) -> list[slice]:
    width = _TILE_VALUES // max(1, rows)
    width -= width % _TILE_ALIGNMENT
    width = max(_FEWEST_TILE_NODES, width)
    return [slice(start, start + width) for start in range(0, nodes, width)]
