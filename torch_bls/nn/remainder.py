"""Enhancement nodes without their linear part.

ξ(p) is mostly a line in p, and Z already spans that line. Taking it out leaves the span of A as it
is, but spends every bit of a float32 product or a narrow wire on what the node adds.
"""

import torch
from torch import Tensor

from torch_bls.nn.activations import ACTIVATIONS
from torch_bls.nn.dense import FixedDense

_TILE_VALUES = 2**17


class RemainderLayer(FixedDense):
    """H = ξ(p) − slope · p − offset, for p = ZW + b."""

    slope: Tensor
    offset: Tensor

    @classmethod
    def fitted(cls, weight: Tensor, bias: Tensor, activation: str, Z: Tensor) -> "RemainderLayer":
        """With each node's least-squares line on the rows Z."""
        slope, offset = torch.empty_like(bias), torch.empty_like(bias)
        for tile in _tiles(len(bias), len(Z)):
            p = torch.addmm(bias[tile], Z, weight[:, tile])
            h, centre = ACTIVATIONS[activation](p.clone()), p.mean(dim=0)
            spread = p.sub_(centre).square().mean(dim=0)
            slope[tile] = torch.where(spread > 1e-8, (p * h).mean(dim=0) / spread, 0.0)
            offset[tile] = h.mean(dim=0) - slope[tile] * centre
        return cls.of_tensors(activation, weight=weight, bias=bias, slope=slope, offset=offset)

    def forward(self, x: Tensor) -> Tensor:
        return self._nodes(self._flat(x), slice(None))

    def fill(self, x: Tensor, out: Tensor) -> None:
        """`forward` into `out`, in tiles that stay in the cache. It keeps no gradient."""
        for tile in _tiles(self.nodes, len(x)):
            self._nodes(x, tile, out[:, tile])

    def _nodes(self, x: Tensor, tile: slice, out: Tensor | None = None) -> Tensor:
        weight, bias, slope = self.weight[:, tile], self.bias[tile], self.slope[tile]
        if self.activation == "tanh":  # 2σ(2p) − 1, which is three times as fast
            doubled = torch.addmm(bias, x, weight, beta=2, alpha=2)
            h = torch.add(-1 - self.offset[tile], doubled.sigmoid(), alpha=2)
            return torch.addcmul(h, doubled, slope, value=-0.5, out=out)
        p = torch.addmm(bias, x, weight)
        h = p.relu() if self.activation == "relu" else ACTIVATIONS[self.activation](p.clone())
        h = h - self.offset[tile]
        return torch.addcmul(h, p, slope, value=-1, out=out)


class LowRankLayer(RemainderLayer):
    """The same nodes of a projection of Z: cheaper than reading all of a wide Z, and better."""

    projection: Tensor  # (Z's columns, rank)

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x @ self.projection)

    def fill(self, x: Tensor, out: Tensor) -> None:
        super().fill(x @ self.projection, out)

    def divide_inputs(self, scales: Tensor) -> None:
        self.projection = self.projection / scales.reshape(-1, 1)


def _tiles(nodes: int, rows: int) -> list[slice]:
    width = max(128, _TILE_VALUES // max(1, rows) // 16 * 16)
    return [slice(low, low + width) for low in range(0, nodes, width)]
