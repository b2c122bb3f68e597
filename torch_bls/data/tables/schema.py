"""A table's schema: learnt once, from enough rows, and saved with the model."""

import functools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_bls import checks
from torch_bls.data.tables.cells import code_of, level_of
from torch_bls.data.tables.columns import KINDS, Column, Finding, coded, coded_words
from torch_bls.data.tables.frames import Cells, Frame, Origin, are_positions, is_untyped
from torch_bls.data.tables.notations import NOTATIONS
from torch_bls.data.tables.words import shortened
from torch_bls.errors import listed

LevelNames = dict[int, dict[int, str]]  # by a column's position, each code's spelling

_MOST_NAMED_COLUMNS = 100
_MOST_NAMED_MISSING = 20


@dataclass(frozen=True)
class TableOptions:
    """What the user says of a table's columns."""

    kinds: Mapping[str, str] = field(default_factory=dict)
    gaps: tuple[str, ...] = ()

    @classmethod
    def checked(cls, columns: Any, gaps: Any) -> "TableOptions":
        if not isinstance(columns, Mapping | None):
            raise TypeError(
                f"columns must be a dict from a column's name to its kind, not {columns!r}."
            )
        kinds = {}
        for name, kind in (columns or {}).items():
            checks.one_of(f"columns[{name!r}]", kind, (*KINDS, "ignore"))
            kinds[str(name)] = "ignored" if kind == "ignore" else kind
        if gaps is None:
            gaps = []
        elif np.isscalar(gaps):
            gaps = [gaps]
        return cls(kinds, tuple(_gap_word(gap) for gap in gaps))


@dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    is_encoded: bool = True  # if not, all are numbers, and there is nothing to fill a gap with
    target: Column | None = None
    unused: frozenset[int] = frozenset()  # by the model, and so not needed

    @classmethod
    def learnt(cls, frame: Frame, options: TableOptions) -> "Schema":
        if frame.schema is not None:
            return frame.schema
        given_kinds = {}
        for name, kind in options.kinds.items():
            position = position_of(name, frame.names)
            if position is None:
                names = listed(frame.names, _MOST_NAMED_COLUMNS)
                raise ValueError(f"There is no column {name!r}, only {names}.")
            given_kinds[position] = kind
        findings = []
        for position, cells in enumerate(frame.columns):
            column = Column(frame.names[position], given_kinds.get(position, ""), gaps=options.gaps)
            findings.append(Finding(column, cells, frame.origin))
        shown = _agreed_notations(findings)
        return cls(tuple(finding.column(shown) for finding in findings))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @property
    def needed(self) -> list[Column]:
        """The columns that a prediction depends on."""
        return [column for column in self.without_unused().columns if column.kind != "ignored"]

    @property
    def word_spans(self) -> dict[int, slice]:
        """Where a coded row has the words of each text, by its column. They follow all columns."""
        spans = {}
        start = len(self.columns)
        for position, column in enumerate(self.columns):
            if column.words:
                spans[position] = slice(start, start + column.words)
                start += column.words
        return spans

    @functools.cached_property
    def width(self) -> int:
        """Of a coded row."""
        return sum(1 + column.words for column in self.columns)

    def without_unused(self) -> "Schema":
        """One that does not read the columns for which the model has no use."""
        columns = list(self.columns)
        for position in self.unused:
            columns[position] = replace(columns[position], kind="ignored")
        return replace(self, columns=tuple(columns))

    def knowing(
        self, levels: Mapping[int, Collection[int]], unused: Collection[int], names: LevelNames
    ) -> "Schema":
        """For a model that has these levels' codes, by column."""
        columns = list(self.columns)
        for position, codes in levels.items():
            known = {**names.get(position, {}), **spellings_by_code(columns[position])}
            spelled = tuple(known[code] for code in sorted(codes) if code in known)
            columns[position] = replace(columns[position], levels=spelled)
        return replace(self, columns=tuple(columns), unused=frozenset(unused))

    def coded(
        self, frame: Frame, name: str, names: LevelNames | None = None, *, to_predict: bool = False
    ) -> np.ndarray:
        """(rows, width). `names` takes in the spellings of the levels.

        To predict, unused columns are not read, and an unknown level counts as a known one that
        differs only in letter case. In training, either could still become something to learn.
        """
        codes = np.full((len(self.columns), len(frame)), np.nan)
        rows = np.zeros((len(frame), self.width))
        skipped = self.unused if to_predict else ()
        for position, place in self._places(frame.names, name, skipped).items():
            spellings = None if names is None else names.setdefault(position, {})
            cells = frame.columns[place]
            column = self.columns[position]
            if column.kind == "text":
                words = coded_words(column, cells)
                rows[:, self.word_spans[position]] = words
                # The column's own place has the length, which is a number like any other.
                codes[position] = np.log1p(np.count_nonzero(words, axis=1))
                continue
            codes[position] = coded(column, cells, frame.origin, spellings, in_any_case=to_predict)
        codes[np.isnan(codes)] = np.nan  # one pattern of bits, for the rows' digests
        rows[:, : len(self.columns)] = codes.T
        return rows

    def typed(self, frame: Frame, name: str) -> Frame:
        """The frame with its numbers and dates read, so that no later pass reads them again."""
        columns = [Cells(np.full(len(frame), np.nan))] * len(self.columns)
        for position, place in self._places(frame.names, name).items():
            column = self.columns[position]
            cells = frame.columns[place]
            if column.kind not in ("category", "text"):
                numbers = coded(column, cells, frame.origin)
                require_finite(numbers, column.name, frame.origin)
                cells = Cells.of(column.kind, numbers)
            elif is_untyped(frame.origin):
                one_of_each: dict[Any, Any] = {}  # so that equal texts share their memory
                cells = Cells.of(None, [one_of_each.setdefault(v, v) for v in cells.values])
            columns[position] = cells
        return Frame(self.names, columns, schema=self)

    def aligned(self, frame: Frame, name: str) -> Frame:
        """The frame's cells under these columns. Those that are not read are left empty."""
        columns = [Cells.gaps(len(frame))] * len(self.columns)
        for position, place in self._places(frame.names, name).items():
            cells = frame.columns[place]
            if self.columns[position].kind == "text" and isinstance(cells.values, list):
                cells = Cells.of(cells.kind, [shortened(value) for value in cells.values])
            columns[position] = cells
        return Frame(self.names, columns)

    def completed(self, record: Mapping[Any, Any]) -> dict[str, Any]:
        """A record with the model's own keys. One that it lacks is a gap."""
        values = list(record.values())
        found = positions_of(self.names, list(map(str, record)))
        places = dict(zip(self.names, found, strict=True))
        if record and all(place is None for place in places.values()):
            raise ValueError(f"The record has none of the model's columns: {listed(self.names)}.")
        return {name: None if place is None else values[place] for name, place in places.items()}

    def _places(
        self, given: Sequence[str], name: str, skipped: Collection[int] = ()
    ) -> dict[int, int]:
        """For each column that is to be read, its position among the `given` names."""
        names = self.names
        to_read = [
            position
            for position, column in enumerate(self.columns)
            if column.kind != "ignored" and position not in skipped
        ]
        in_order = {position: position for position in to_read}
        if names == tuple(given) or (are_positions(given) and len(names) == len(given)):
            return in_order

        found = positions_of(names, given)
        places = {}
        missing = []
        for position in to_read:
            place = found[position]
            if place is not None:
                places[position] = place
            elif position not in self.unused:
                missing.append(names[position])
        if missing:
            if are_positions(names) and len(missing) == len(names) == len(given):
                return in_order  # the model was fitted on a matrix, and now gets it with names
            shown = missing[:_MOST_NAMED_MISSING]
            raise ValueError(f"{name} lacks the training data's columns {shown}.")
        counts = Counter(given)
        if len(set(names)) < len(names) or any(counts[names[i]] > 1 for i in to_read):
            raise ValueError(f"{name} repeats column names, in another order. Rename them.")
        return places


def require_finite(numbers: np.ndarray, column_name: str, origin: Origin | None) -> None:
    """Refuse infinity while its place in the file is still known."""
    rows = np.flatnonzero(np.isinf(numbers))
    if origin is not None and len(rows):
        raise ValueError(
            f"{origin.name}, {origin.place(rows[0])}: the column {column_name!r} holds infinity, "
            "or a number too large to use. Empty the cell, or remove the row."
        )


def _gap_word(gap: Any) -> str:
    if isinstance(gap, str):
        return gap.strip().lower()
    return level_of(gap)


def _agreed_notations(findings: list[Finding]) -> dict[str, str]:
    """By kind. Columns that can be read in only one way show how the others are meant."""
    shown = {finding.shown_notation for finding in findings}
    agreed = {}
    for kind, notations in NOTATIONS.items():
        in_use = [notation for notation in notations if notation in shown]
        if len(in_use) == 1:
            agreed[kind] = in_use[0]
    return agreed


def position_of(name: str, names: Sequence[str], taken: Collection[str] = ()) -> int | None:
    """Of that very name; or of the only one that differs in letter case, and is not `taken`."""
    if name in names:
        return names.index(name)
    folded = name.strip().casefold()
    alike = [i for i, n in enumerate(names) if n.strip().casefold() == folded and n not in taken]
    return alike[0] if len(alike) == 1 else None


def positions_of(wanted: Sequence[str], names: Sequence[str]) -> list[int | None]:
    """`position_of` for each, where the others are taken; in linear time."""
    exact = {name: place for place, name in reversed(list(enumerate(names)))}
    alike: dict[str, int | None] = {}
    for name in exact.keys() - set(wanted):
        folded = name.strip().casefold()
        alike[folded] = None if folded in alike else exact[name]
    return [exact[name] if name in exact else alike.get(name.strip().casefold()) for name in wanted]


def spellings_by_code(column: Column) -> dict[int, str]:
    verbatim = set(column.verbatim)
    return {code_of(level_of(level, verbatim)): level for level in column.levels}
