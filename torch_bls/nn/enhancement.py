"""Enhancement nodes."""

from torch_bls import checks
from torch_bls.nn.dense import FixedDense, checked_sizes
from torch_bls.nn.seeds import generator


class EnhancementLayer(FixedDense):
    """H = ξ(gain · ZW + b) for standardised Z, with W of variance 1 / in_features.

    The classic scaling, by the largest pre-activation, leaves tanh so nearly linear that it needs
    a ridge near 2⁻³⁰, at which no outsourced answer can be certified.

    Args:
        activation: "tanh", "sigmoid", "relu", "gelu", "sin" or "linear".
        bias_std: The standard deviation of b.
        seed: Fixes the weights. Without one they follow torch's generator.
    """

    def __init__(
        self,
        in_features: int,
        nodes: int,
        *,
        activation: str = "tanh",
        gain: float = 0.4,
        bias_std: float = 0.6,
        seed: int | None = None,
    ) -> None:
        shape, rng = checked_sizes(in_features, nodes), generator(seed)
        weight = rng.normal(0, checks.real_number("gain", gain) / in_features**0.5, shape)
        bias = rng.normal(0, checks.real_number("bias_std", bias_std, allow_zero=True), nodes)
        super().__init__(weight, bias, activation)
