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

_NEARLY_LINEAR = 2.0**15  # up to format 4, a classifier with this linear share kept to a line


def upgraded_history(history: dict[str, Any]) -> dict[str, Any]:
    recipe = {**_FIRST_RECIPE, **history["recipe"]}
    keeps_to_line = recipe["linear_share"] == _NEARLY_LINEAR and "labels" in history["targets"]
    return {"balance": None, **history, "recipe": {"keeps_to_line": keeps_to_line, **recipe}}
