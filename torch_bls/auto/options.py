"""What the user says of the model's nodes. `torch_bls.fit` documents each field."""

from dataclasses import dataclass

from torch import nn

from torch_bls import checks
from torch_bls.nn.activations import ACTIVATIONS
from torch_bls.nn.feature_map import is_own_layer
from torch_bls.nn.features import FEATURE_METHODS
from torch_bls.nn.scaling import NORMALISATIONS

# The default number of enhancement nodes; or with a convolution, of all nodes.
# `benchmarks.frontier` shows what other widths gain and cost.
COLUMNS = 5000
# Of the calibration rows, so many serve any step that is costly for each row.
COSTLY_ROWS = 1024


@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    feature_nodes: int | None = None
    enhancement_nodes: int | None = None
    features: str | nn.Module = "auto"
    feature_activation: str = "linear"
    enhancement_activation: str = "auto"
    normalise: str = "auto"

    @property
    def enhancement_count(self) -> int:
        if self.enhancement_nodes is not None:
            return self.enhancement_nodes
        if self.features == "conv":
            return 0
        return COLUMNS

    @property
    def has_open_width(self) -> bool:
        return self.feature_nodes is None and self.enhancement_nodes is None

    @property
    def may_convolve(self) -> bool:
        """Whether the choice of a convolution is ours."""
        if self.features == "conv":
            return True
        asks_for_dense_nodes = (
            self.feature_nodes is not None
            or self.feature_activation != "linear"
            or self.normalise == "column"
        )
        return self.features == "auto" and not asks_for_dense_nodes

    @property
    def has_backbone(self) -> bool:
        return not isinstance(self.features, str) and not is_own_layer(self.features)

    def __post_init__(self) -> None:
        for name, minimum in (("feature_nodes", 1), ("enhancement_nodes", 0)):
            if getattr(self, name) is not None:
                count = checks.whole_number(name, getattr(self, name), minimum)
                object.__setattr__(self, name, count)  # as Python's own integer, for a file's JSON
        checks.one_of("feature_activation", self.feature_activation, ACTIVATIONS)
        checks.one_of("enhancement_activation", self.enhancement_activation, ("auto", *ACTIVATIONS))
        if isinstance(self.features, str):
            checks.one_of("features", self.features, ("auto", *FEATURE_METHODS, "conv"))
        elif not isinstance(self.features, nn.Module):
            raise TypeError(
                f"features must be a method's name or an nn.Module, not {self.features!r}. "
                "Wrap a function in a module."
            )
        checks.one_of("normalise", self.normalise, ("auto", *NORMALISATIONS))
