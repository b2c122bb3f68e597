"""How a model's nodes are drawn: the user's options, and what the search chose for the rest."""

from dataclasses import dataclass

PLAIN_GAIN = 0.4


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """It holds for the nodes that are added later too. The defaults are those of format 1."""

    seed: int
    feature_method: str
    feature_activation: str
    enhancement_activation: str
    gain: float = PLAIN_GAIN
    threshold_share: float = 0.0  # of the enhancement nodes, that each read one to three columns
    linear_share: float | None = None  # Z's energy over H's; None leaves H its linear part
    weighs_columns: bool = False
