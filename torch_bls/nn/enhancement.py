"""Enhancement nodes.

They read standardised features at a moderate gain. Chen and Liu's scaling by the largest pre-
activation needs a ridge near 2⁻³⁰, at which no answer can be certified.
"""

from torch_bls import checks
from torch_bls.nn.dense import FixedDense, checked_sizes
from torch_bls.nn.seeds import generator

# At these a tanh is bent, but seldom saturated. `benchmarks.accuracy` judges them.
PLAIN_GAIN = 0.4
PLAIN_BIAS = 0.6  # a standard deviation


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
        gain: float = PLAIN_GAIN,
        bias_std: float = PLAIN_BIAS,
        seed: int | None = None,
    ) -> None:
        shape = checked_sizes(in_features, nodes)
        rng = generator(seed)
        gain = checks.real_number("gain", gain)
        bias_std = checks.real_number("bias_std", bias_std, allow_zero=True)
        weight = rng.normal(0, gain / in_features**0.5, shape)
        bias = rng.normal(0, bias_std, nodes)
        super().__init__(weight, bias, activation)
