"""The kinds of block that a first fit may add to [Z | H | 1], in the order in which they are tried.

An offer returns the recipe with its blocks, or as it was if they do not suit the rows.
"""

from collections.abc import Callable

from torch_bls.auto.recipe import Recipe
from torch_bls.auto.rules.offer import offer_rules
from torch_bls.auto.texts import offer_terms
from torch_bls.auto.workbench import Workbench

OFFERS: list[Callable[[Recipe, Workbench], Recipe]] = [offer_terms, offer_rules]
