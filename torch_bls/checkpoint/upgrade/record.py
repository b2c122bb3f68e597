"""The history of a fit, as earlier formats recorded it."""

from typing import Any

# Format 1 had no search. Its enhancement nodes were all of one kind, and kept their linear part.
_FIRST_RECIPE = {
    "gain": 0.4,
    "threshold_share": 0.0,
    "linear_share": None,
    "weighs_columns": False,
    "rank": None,
}


def upgraded_history(history: dict[str, Any]) -> dict[str, Any]:
    return {"balance": None, **history, "recipe": {**_FIRST_RECIPE, **history["recipe"]}}
