"""The form of a model's input, as earlier formats described it in the layout."""

from typing import Any

_ADDED_SINCE_FORMAT_1 = {
    "kinds": None,
    "spellings": None,
    "target": None,
    "fields": None,
    "is_integer": False,
    "time_axis": None,
    "magnitudes": None,
}
# Format 2 read every date by the clock of UTC, and kept only hashes of the levels.
_SPELLING_OF_FORMAT_2 = {"notation": None, "zone": "UTC", "gaps": (), "levels": ()}


def upgraded_form(layout: dict[str, Any]) -> dict[str, Any]:
    layout = {**_ADDED_SINCE_FORMAT_1, **layout}
    if layout["columns"] is None:
        return layout
    if layout["spellings"] is None:
        layout["spellings"] = [_SPELLING_OF_FORMAT_2] * len(layout["columns"])
    layout["spellings"] = [_upgraded_spelling(spelling) for spelling in layout["spellings"]]
    if layout["target"] is not None:
        layout["target"] = _upgraded_spelling(layout["target"])
    return layout


def _upgraded_spelling(spelling: dict[str, Any]) -> dict[str, Any]:
    """Format 3 had another key for the notation. The other two came later."""
    return {"notation": spelling.get("way"), "verbatim": (), "is_kind_given": False, **spelling}
