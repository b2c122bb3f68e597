"""Any module as a feature layer."""

import inspect
import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol, Self

import torch
from torch import Tensor, nn

from torch_bls.arrays import is_recording, on_device
from torch_bls.nn.cache import FeatureCache, through
from torch_bls.nn.feature_map import FeatureNodes
from torch_bls.threads import idle_cores

# Names that Hugging Face models give to their inputs and outputs.
_MASK = "attention_mask"
_EMBEDDINGS = ("sentence_embedding", "image_embeds", "text_embeds")

# What a module may raise for inputs of the wrong dtype.
_REFUSALS = (RuntimeError, TypeError, ValueError, IndexError)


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


class FrozenFeatures(FeatureNodes):
    """Runs a module, which it owns, in eval mode, and makes one row of whatever that returns."""

    kind = "custom"  # whose code is not saved

    def __init__(
        self, module: nn.Module, takes_integers: bool, fields: Sequence[Field] | None = None
    ) -> None:
        super().__init__()
        self.module = module
        for parameter in module.parameters():  # scripted and lazy modules refuse requires_grad_
            parameter.requires_grad = False
        self.takes_integers = takes_integers
        self.fields = fields
        self._cache: FeatureCache | None = None

    @classmethod
    def probed(
        cls, module: nn.Module, x: Tensor, is_integer: bool, fields: Sequence[Field] | None
    ) -> tuple["FrozenFeatures", int]:
        """The layer and its width.

        Whole numbers turn from integers into floats, or the reverse, only if the module refuses
        them as they are.
        """
        layer = cls(module, is_integer, fields)
        try:
            return layer, layer(x).shape[1]
        except _REFUSALS as error:
            if fields or not bool((x == x.round()).all()):
                raise
            first_refusal = error

        layer.takes_integers = not is_integer
        try:
            return layer, layer(x).shape[1]
        except _REFUSALS as second_refusal:
            # The dtype was not the fault. Without an embedding a module is meant for floats, so
            # what it said of floats is the telling error.
            if is_integer and not starts_with_embedding(module):
                raise second_refusal from None
            raise first_refusal from None

    @property
    def summary(self) -> str:
        return type(self.module).__name__

    def entry(self) -> dict[str, Any]:
        return {"kind": self.kind, "class": self.summary, "takes_integers": self.takes_integers}

    @contextmanager
    def caching(self, cache: FeatureCache) -> Iterator[None]:
        self._cache = cache
        try:
            yield
        finally:
            self._cache = None

    def train(self, mode: bool = True) -> Self:
        """The module stays as it is, since another thread may be running it."""
        self.training = mode
        return self

    def forward(self, x: Tensor) -> Tensor:
        return through(self._cache, self._features, x)

    def _features(self, x: Tensor) -> Tensor:
        self.module.eval()
        with _threads():
            features = self._call(x)
        if not isinstance(features, Tensor) or features.shape[:1] != x.shape[:1]:
            returned = getattr(features, "shape", type(features).__name__)
            raise TypeError(
                "The features module must return one tensor with a row per sample, but it returned "
                f"{returned}. Wrap it to pick one."
            )
        if features.ndim == 1:
            features = features[:, None]
        return on_device(features.flatten(1), x.device)

    def _call(self, x: Tensor) -> Any:
        if not self.fields:
            output = self.module(self._as_input(x, self.takes_integers))
            return _pooled(output, None)
        inputs = self._unpacked(x, self.fields)
        if not is_recording():  # a graph would keep the length of its example
            inputs = _without_padding(inputs, self.fields)
        output = _call_with(self.module, inputs)
        return _pooled(output, inputs.get(_MASK))

    def _unpacked(self, x: Tensor, fields: Sequence[Field]) -> dict[str, Tensor]:
        sizes = [math.prod(field.shape) for field in fields]
        inputs = {}
        for field, part in zip(fields, x.split(sizes, dim=1), strict=True):
            values = part.reshape(x.shape[0], *field.shape)
            inputs[field.name] = self._as_input(values, field.is_integer)
        return inputs

    def _as_input(self, x: Tensor, is_integer: bool) -> Tensor:
        """On the device of the module's weights, and unless it is of integers, in their dtype."""
        tensors = itertools.chain(self.module.parameters(), self.module.buffers())
        floats = (tensor for tensor in tensors if tensor.is_floating_point())
        weights = next(floats, x)  # a module without any takes x as it is
        dtype = torch.int64 if is_integer else weights.dtype
        # A copy, because a module may work in place.
        return x.to(dtype, copy=True).to(weights.device)


def starts_with_embedding(module: nn.Module) -> bool:
    leaves = (layer for layer in module.modules() if not list(layer.children()))
    return isinstance(next(leaves), nn.Embedding | nn.EmbeddingBag)


def _threads() -> AbstractContextManager[None]:
    if is_recording():
        return nullcontext()
    return idle_cores()


def _without_padding(inputs: dict[str, Tensor], fields: Sequence[Field]) -> dict[str, Tensor]:
    """With the sequences cut after the last token that any of these rows uses."""
    sequences = [field.name for field in fields if field.is_sequence]
    if not sequences:
        return inputs
    used_places = inputs[_MASK].any(dim=0).nonzero()
    length = 1
    if len(used_places):
        length = int(used_places.max()) + 1
    shortened = {name: inputs[name][:, :length].contiguous() for name in sequences}
    return inputs | shortened


def _call_with(module: nn.Module, inputs: dict[str, Tensor]) -> Any:
    """By keyword, with the entries that the module takes; or as one dict, if it names none."""
    parameters = inspect.signature(module.forward).parameters
    kinds = {parameter.kind for parameter in parameters.values()}
    named_inputs = {name: value for name, value in inputs.items() if name in parameters}
    takes_positional = (
        inspect.Parameter.POSITIONAL_ONLY in kinds
        or inspect.Parameter.POSITIONAL_OR_KEYWORD in kinds
    )
    if takes_positional and not named_inputs:
        return module(inputs)
    if inspect.Parameter.VAR_KEYWORD in kinds:
        return module(**inputs)
    return module(**named_inputs)


def _pooled(output: Any, mask: Tensor | None) -> Any:
    """Of a Hugging Face output, its embedding or the mean of its real tokens."""
    states = output
    if isinstance(output, Mapping):
        states = _best_entry(output)
    if not _has_tokens(states):
        return states
    if mask is not None and mask.shape == states.shape[:2]:
        is_real = mask[..., None] != 0
        return states.where(is_real, 0).sum(dim=1) / is_real.sum(dim=1).clamp(min=1)
    if isinstance(output, Mapping):
        return states.mean(dim=1)
    return states  # nothing says that a plain tensor's second axis is of tokens


def _best_entry(output: Mapping[str, Any]) -> Any:
    """The entry that serves best as features; or the whole output, if that is not clear."""
    names = list(_EMBEDDINGS)
    # A text encoder's own pooler is often untrained, so its tokens are preferred.
    if _has_tokens(output.get("last_hidden_state")):
        names.append("last_hidden_state")
    else:
        names.append("pooler_output")
    names.append("logits")

    for name in names:
        if output.get(name) is not None:
            return output[name]
    if len(output) == 1:
        (only_entry,) = output.values()
        return only_entry
    return output


def _has_tokens(states: Any) -> bool:
    """Whether this could be (rows, tokens, width)."""
    return isinstance(states, Tensor) and states.ndim == 3
