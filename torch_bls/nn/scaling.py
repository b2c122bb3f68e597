"""Bringing inputs and features to a common scale."""

import torch
from torch import Tensor, nn

NORMALISATIONS = ("sample", "column", "shared", "none")


class Standardiser(nn.Module):
    """Centres each column and scales it: on its own, or with `shared` all by one factor."""

    mean: Tensor
    gain: Tensor

    def __init__(self, columns: int) -> None:
        super().__init__()
        self.register_buffer("mean", torch.zeros(columns, dtype=torch.float32))
        self.register_buffer("gain", torch.ones(columns, dtype=torch.float32))

    def calibrate(self, x: Tensor, *, shared: bool = False) -> None:
        """The statistics take x's dtype: float32 cannot centre a column like 1e9 ± 1."""
        parts = [_mean_and_scale(block.cpu().double()) for block in x.split(1024, dim=1)]
        mean, scale = (torch.cat(statistic) for statistic in zip(*parts, strict=True))
        if shared:
            scale = scale.square().mean().sqrt().expand_as(scale)
        # A constant column has no scale to go by, so it is left out.
        gain = torch.where(scale > 0, 1 / scale, 0.0).clamp(max=torch.finfo(x.dtype).max)
        self.mean, self.gain = mean.to(x), gain.to(x)

    def forward(self, x: Tensor) -> Tensor:
        return (x - self.mean) * self.gain


class Normaliser(nn.Module):
    """Normalises inputs of any shape. It keeps the shape, and the precision of float64 inputs."""

    def __init__(self, mode: str, size: int) -> None:
        super().__init__()
        self.mode = mode
        self.columns = Standardiser(size) if mode in ("column", "shared") else None

    def calibrate(self, x: Tensor) -> None:
        if self.columns is not None:
            self.columns.calibrate(x.flatten(1), shared=self.mode == "shared")

    def forward(self, x: Tensor) -> Tensor:
        if self.columns is not None:
            return self.columns(x.flatten(1)).reshape(x.shape)
        if self.mode == "none":
            return x
        # Shifting by a value of its own makes a blank image exactly zero, and not rounding noise.
        flat = x.flatten(1)
        flat = flat - flat[:, :1]
        largest = flat.abs().amax(dim=1, keepdim=True)
        flat = flat / torch.where(largest > 0, largest, 1.0)
        return nn.functional.layer_norm(flat, flat.shape[1:], eps=1e-12).reshape(x.shape)


def _mean_and_scale(x: Tensor) -> tuple[Tensor, Tensor]:
    mean, extent = x.mean(dim=0), x.amax(dim=0) - x.amin(dim=0)
    relative = ((x - mean) / torch.where(extent > 0, extent, 1.0)).square().mean(dim=0).sqrt()
    # The floor keeps a column that is rarely set, such as a border pixel, from being blown up.
    return mean, extent * relative.clamp(min=1 / 8)
