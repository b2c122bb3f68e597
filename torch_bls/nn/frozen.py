"""Any module as a feature layer."""

import itertools

import torch
from torch import Tensor, nn


class FrozenFeatures(nn.Module):
    """Runs the user's module in eval mode without gradients, and leaves its mode as it was."""

    def __init__(self, module: nn.Module) -> None:
        super().__init__()
        self.module = module

    def forward(self, x: Tensor) -> Tensor:
        layers = list(self.module.modules())
        modes = [layer.training for layer in layers]
        self.module.eval()
        try:
            with torch.no_grad():
                features = self.module(self._as_module_input(x, layers))
        finally:
            for layer, mode in zip(layers, modes, strict=True):
                layer.training = mode
        if not isinstance(features, Tensor) or features.shape[:1] != x.shape[:1]:
            raise TypeError(
                "The features module must return one tensor with a row per sample, but it returned "
                f"{getattr(features, 'shape', type(features).__name__)}. Wrap it to pick one."
            )
        return (features.flatten(1) if features.ndim > 1 else features[:, None]).to(x.device)

    def _as_module_input(self, x: Tensor, layers: list[nn.Module]) -> Tensor:
        tensors = itertools.chain(self.module.parameters(), self.module.buffers())
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), x)
        first_leaf = next(layer for layer in layers if not any(True for _ in layer.children()))
        takes_tokens = isinstance(first_leaf, nn.Embedding | nn.EmbeddingBag)
        # A copy, because a module may work in place.
        return x.to(like.device, torch.int64 if takes_tokens else like.dtype, copy=True)
