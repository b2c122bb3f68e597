"""Any module as a feature layer."""

import inspect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from torch_bls.arrays import is_recording, on_device
from torch_bls.nn.cache import FeatureCache, through
from torch_bls.threads import idle_cores

_MASK = "attention_mask"
_EMBEDDINGS = ("sentence_embedding", "image_embeds", "text_embeds")


class Field(Protocol):
    """One entry of a dict input, as it lies in a packed row."""

    @property
    def name(self) -> str: ...
    @property
    def shape(self) -> tuple[int, ...]: ...
    @property
    def is_integer(self) -> bool: ...
    @property
    def is_sequence(self) -> bool: ...


class FrozenFeatures(nn.Module):
    """Runs a module in eval mode without gradients, and makes one row of whatever it returns."""

    def __init__(
        self, module: nn.Module, takes_integers: bool, fields: Sequence[Field] | None = None
    ) -> None:
        super().__init__()
        self.module, self.takes_integers, self.fields = module, takes_integers, fields
        self._cache: FeatureCache | None = None

    @classmethod
    def probed(
        cls, module: nn.Module, x: Tensor, is_integer: bool, fields: Sequence[Field] | None
    ) -> tuple["FrozenFeatures", int]:
        """The layer and its width. Inputs change their kind only if the module refuses it."""
        layer = cls(module, is_integer, fields)
        try:
            return layer, layer(x).shape[1]
        except (RuntimeError, TypeError, ValueError, IndexError) as refusal:
            if fields or not bool((x == x.round()).all()):
                raise
            layer.takes_integers = not is_integer
            try:
                return layer, layer(x).shape[1]
            except (RuntimeError, TypeError, ValueError, IndexError) as other:
                raise (
                    other if is_integer and not starts_with_embedding(module) else refusal
                ) from None

    @contextmanager
    def caching(self, cache: FeatureCache) -> Iterator[None]:
        self._cache = cache
        try:
            yield
        finally:
            self._cache = None

    def forward(self, x: Tensor) -> Tensor:
        return through(self._cache, self._features, x)

    def _features(self, x: Tensor) -> Tensor:
        layers = list(self.module.modules())
        modes = [layer.training for layer in layers]
        self.module.eval()
        try:
            with torch.no_grad(), _threads():
                features = self._call(x)
        finally:
            for layer, mode in zip(layers, modes, strict=True):
                layer.training = mode
        if not isinstance(features, Tensor) or features.shape[:1] != x.shape[:1]:
            raise TypeError(
                "The features module must return one tensor with a row per sample, but it returned "
                f"{getattr(features, 'shape', type(features).__name__)}. Wrap it to pick one."
            )
        return on_device(features.flatten(1) if features.ndim > 1 else features[:, None], x.device)

    def _call(self, x: Tensor) -> Any:
        if not self.fields:
            return _pooled(self.module(self._as_input(x, self.takes_integers)), None)
        parts = x.split([math.prod(field.shape) for field in self.fields], dim=1)
        inputs = {
            field.name: self._as_input(part.reshape(x.shape[0], *field.shape), field.is_integer)
            for field, part in zip(self.fields, parts, strict=True)
        }
        sequences = [field.name for field in self.fields if field.is_sequence]
        if sequences and not is_recording():  # a graph would keep the length of its example
            used = inputs[_MASK].any(dim=0).nonzero()
            length = int(used.max()) + 1 if len(used) else 1
            inputs |= {name: inputs[name][:, :length].contiguous() for name in sequences}
        return _pooled(_call_with(self.module, inputs), inputs.get(_MASK))

    def _as_input(self, x: Tensor, is_integer: bool) -> Tensor:
        tensors = itertools.chain(self.module.parameters(), self.module.buffers())
        like = next((tensor for tensor in tensors if tensor.is_floating_point()), x)
        # A copy, because a module may work in place.
        return x.to(torch.int64 if is_integer else like.dtype, copy=True).to(like.device)


def _threads() -> AbstractContextManager[None]:
    return nullcontext() if is_recording() else idle_cores()


def starts_with_embedding(module: nn.Module) -> bool:
    first_leaf = next(layer for layer in module.modules() if not list(layer.children()))
    return isinstance(first_leaf, nn.Embedding | nn.EmbeddingBag)


def _call_with(module: nn.Module, inputs: dict[str, Tensor]) -> Any:
    """By keyword, with the entries that the module takes; or as one dict, if it names none."""
    parameters = inspect.signature(module.forward).parameters
    if not parameters.keys() & inputs.keys() and any(
        parameter.kind in (parameter.POSITIONAL_ONLY, parameter.POSITIONAL_OR_KEYWORD)
        for parameter in parameters.values()
    ):
        return module(inputs)
    takes_any = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return module(**{key: value for key, value in inputs.items() if takes_any or key in parameters})


def _pooled(output: Any, mask: Tensor | None) -> Any:
    """Of a Hugging Face output, its embedding or the mean of its real tokens."""
    states = output
    if isinstance(output, Mapping):
        # A text encoder's own pooler is often untrained, so the tokens come before it.
        has_tokens = getattr(output.get("last_hidden_state"), "ndim", 0) == 3
        names = (*_EMBEDDINGS, "last_hidden_state" if has_tokens else "pooler_output", "logits")
        found = [output[name] for name in names if output.get(name) is not None]
        states = found[0] if found else next(iter(output.values())) if len(output) == 1 else output
    if not isinstance(states, Tensor) or states.ndim != 3:
        return states
    if mask is None or mask.shape != states.shape[:2]:
        return states if states is output else states.mean(dim=1)
    real = mask[..., None] != 0
    return states.where(real, 0).sum(dim=1) / real.sum(dim=1).clamp(min=1)
