"""The page's plots, as SVG in which text stays text, for the browser's fonts to draw."""

import io
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from torch_bls.data.tables.spellings import date_text

_BLUE = "#2b6cb0"
_GREY = "#8a94a0"
_WIDTH = 5.2  # inches
_SECONDS_FOR_DAYS = 4 * 86_400  # over a shorter span, an axis of dates shows their times too
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "torch-bls",  # so that the same results give the same page
    "text.parse_math": False,  # a label may hold dollar signs
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Arial"],
    "axes.spines.top": False,
    "axes.spines.right": False,
}


@contextmanager
def drawing() -> Iterator[None]:
    """Must surround the other functions. It sets the user's own settings aside for a while."""
    with style.context(["default", _STYLE]), warnings.catch_warnings():
        # matplotlib's font only measures the letters, so it does not need them all.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        yield


def confusion(counts: np.ndarray, names: Sequence[str]) -> str:
    """`counts` has a row for each true class. The colours are shares of that row."""
    size = len(names)
    longest = max(map(len, names))
    is_upright = longest * size > 40  # the names would not fit side by side
    margin = min(0.075 * longest, 2.0)
    side = max(2.8, 0.36 * size)
    axes = _axes(side + 0.6 + margin, side + 0.6 + is_upright * margin)
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    axes.pcolormesh(shares, cmap="Blues", vmin=0, vmax=1, edgecolors="white", linewidth=0.5)
    for row, column in np.argwhere(counts):
        axes.text(
            column + 0.5,
            row + 0.5,
            _count_text(counts[row, column], is_tight=size > 5),
            color="white" if shares[row, column] > 0.55 else "black",
            ha="center",
            va="center",
            fontsize=8 if size > 5 else 10,
        )
    middles = np.arange(size) + 0.5
    axes.set_xticks(middles, names)
    if is_upright:  # held by their ends, since the browser's letters may have other widths
        axes.set_xticks(
            middles, names, rotation=90, rotation_mode="anchor", ha="right", va="center"
        )
    axes.set_yticks(middles, names)
    axes.invert_yaxis()
    axes.spines[:].set_visible(False)
    axes.set(xlabel="predicted", ylabel="true")
    return _svg(axes)


def predicted_against_true(truth: np.ndarray, predicted: np.ndarray, are_dates: bool) -> str:
    axes = _axes(_WIDTH, 3.8)
    ends = [min(truth.min(), predicted.min()), max(truth.max(), predicted.max())]
    axes.plot(ends, ends, "--", color=_GREY, linewidth=1)
    axes.plot(truth, predicted, "o", color=_BLUE, alpha=0.45, markersize=4, markeredgewidth=0)
    axes.set(xlabel="true", ylabel="predicted")
    axes.xaxis.set_major_locator(MaxNLocator(6))
    if are_dates:
        has_time = ends[1] - ends[0] < _SECONDS_FOR_DAYS
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(lambda seconds, _: date_text(seconds, has_time))
        axes.tick_params(axis="x", labelrotation=30)
    return _svg(axes)


def calibration(
    claimed: np.ndarray, observed: np.ndarray, counts: np.ndarray | None, names: tuple[str, str]
) -> str:
    """`counts` are those of the rows behind each point. `names` are the axes'."""
    axes = _axes(_WIDTH, 3.8)
    axes.plot([0, 1], [0, 1], "--", color=_GREY, linewidth=1)
    axes.plot(claimed, observed, color=_BLUE, linewidth=1)
    areas = 25 if counts is None else 10 + 150 * counts / counts.max()
    axes.scatter(claimed, observed, areas, color=_BLUE, clip_on=False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(PercentFormatter(1))
    axes.set(xlabel=names[0], ylabel=names[1])
    return _svg(axes)


def bars(names: Sequence[str], values: Sequence[float], meaning: str) -> str:
    axes = _axes(_WIDTH, 0.9 + 0.22 * len(names))
    places = np.arange(len(names))
    axes.barh(places, values, color=_BLUE)
    axes.set_yticks(places, names)
    axes.invert_yaxis()
    axes.xaxis.set_major_locator(MaxNLocator(4))
    axes.set_xlabel(meaning)
    return _svg(axes)


def _count_text(count: int, is_tight: bool) -> str:
    if not is_tight:
        return f"{count:,}"
    if count >= 10**6:
        return f"{count / 10**6:.1f}M"
    if count >= 10**4:
        return f"{count / 10**3:.0f}k"
    return str(count)


def _axes(width: float, height: float) -> Axes:
    return Figure(figsize=(width, height), layout="constrained").add_subplot()


def _svg(axes: Axes) -> str:
    assert isinstance(axes.figure, Figure)
    file = io.StringIO()
    no_metadata = dict.fromkeys(["Creator", "Date", "Format", "Type"])
    axes.figure.savefig(file, format="svg", metadata=no_metadata)
    document = file.getvalue()
    return document[document.index("<svg") :]
