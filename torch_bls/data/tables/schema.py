"""A table's schema: learnt once, from enough rows, and saved with the model."""

import functools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from torch_bls import checks
from torch_bls.data.tables.cells import code_of, is_gap, level_of
from torch_bls.data.tables.columns import KINDS, Column, Finding, coded
from torch_bls.data.tables.frames import Cells, Frame, are_positions
from torch_bls.errors import listed

LevelNames = dict[int, dict[int, str]]  # by a column's position, each code's spelling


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
        kinds = {
            str(name): checks.one_of(f"columns[{name!r}]", kind, (*KINDS, "ignore"))
            for name, kind in (columns or {}).items()
        }
        words = [] if gaps is None else [gaps] if np.isscalar(gaps) else gaps
        return cls(
            {name: "ignored" if kind == "ignore" else kind for name, kind in kinds.items()},
            tuple(
                word.strip().lower() if isinstance(word, str) else level_of(word) for word in words
            ),
        )


@dataclass(frozen=True)
class Schema:
    columns: tuple[Column, ...]
    is_encoded: bool = True  # in format 1 all are numbers, with no gaps
    target: Column | None = None
    unused: frozenset[int] = frozenset()  # by the model, and so not needed
    is_for_prediction: bool = False

    @classmethod
    def learnt(cls, frame: Frame, options: TableOptions) -> "Schema":
        if frame.schema is not None:
            return frame.schema
        given = {position_of(name, frame.names): kind for name, kind in options.kinds.items()}
        if None in given:
            unknown = [name for name in options.kinds if position_of(name, frame.names) is None]
            raise ValueError(f"There is no column {unknown[0]!r}, only {listed(frame.names, 100)}.")
        findings = [
            Finding(Column(name, given.get(position, ""), gaps=options.gaps), cells, frame.origin)
            for position, (name, cells) in enumerate(zip(frame.names, frame.columns, strict=True))
        ]
        # Columns that can be read in only one way show how the others are meant.
        ways, shown = {finding.shown_way for finding in findings}, {}
        for kind, own in (("number", {".", ","}), ("date", {"dmy", "mdy"})):
            if len(ways & own) == 1:
                shown[kind] = str((ways & own).pop())
        return cls(tuple(finding.column(shown) for finding in findings))

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(column.name for column in self.columns)

    @functools.cached_property
    def for_prediction(self) -> "Schema":
        return replace(self, is_for_prediction=True)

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

    def coded(self, frame: Frame, name: str, names: LevelNames | None = None) -> np.ndarray:
        """(rows, columns). `names` takes in the spellings of the levels."""
        codes = np.full((len(self.columns), len(frame)), np.nan)
        for position, place in self.places(frame.names, name).items():
            own = None if names is None else names.setdefault(position, {})
            column, cells = self.columns[position], frame.columns[place]
            codes[position] = coded(column, cells, frame.origin, own, self.is_for_prediction)
        codes[np.isnan(codes)] = np.nan  # one pattern of bits, for the rows' digests
        return np.ascontiguousarray(codes.T)

    def typed(self, frame: Frame, name: str) -> Frame:
        """The frame with its numbers and dates read, so that no later pass reads them again."""
        places, columns = self.places(frame.names, name), []
        for position, column in enumerate(self.columns):
            if position not in places:
                columns.append(Cells(np.full(len(frame), np.nan)))
            elif column.kind == "category":
                shared: dict[Any, Any] = {}  # one object for each level
                values = frame.columns[places[position]].values
                is_text = frame.origin is not None
                columns.append(
                    Cells.of(None, [shared.setdefault(v, v) for v in values])
                    if is_text
                    else frame.columns[places[position]]
                )
            else:
                values = coded(column, frame.columns[places[position]], frame.origin)
                columns.append(Cells.of(column.kind, values))
        return Frame(self.names, columns, schema=self)

    def places(self, given: Sequence[str], name: str) -> dict[int, int]:
        """For each column that is to be read, its position among the `given` names."""
        own, skipped = self.names, self.unused if self.is_for_prediction else ()
        read = [i for i, c in enumerate(self.columns) if c.kind != "ignored" and i not in skipped]
        if own == tuple(given) or (are_positions(given) and len(own) == len(given)):
            return {position: position for position in read}
        counts, exact = Counter(given), {column: place for place, column in enumerate(given)}
        places = {
            i: exact.get(own[i]) if own[i] in exact else position_of(own[i], given, own)
            for i in read
        }
        if missing := [own[i] for i in read if places[i] is None and i not in self.unused]:
            if are_positions(own) and len(missing) == len(own) == len(given):
                return {position: position for position in read}
            raise ValueError(f"{name} lacks the training data's columns {missing[:20]}.")
        if len(set(own)) < len(own) or any(counts[own[i]] > 1 for i in read):
            raise ValueError(f"{name} repeats column names, in another order. Rename them.")
        return {position: place for position, place in places.items() if place is not None}

    def completed(self, record: Mapping[Any, Any]) -> dict[str, Any]:
        """A record with the model's own keys. One that it lacks is a gap."""
        keys, values = [str(key) for key in record], list(record.values())
        places = {name: position_of(name, keys, self.names) for name in self.names}
        if record and all(place is None for place in places.values()):
            raise ValueError(f"The record has none of the model's columns: {listed(self.names)}.")
        return {name: None if place is None else values[place] for name, place in places.items()}


def position_of(name: str, names: Sequence[str], taken: Collection[str] = ()) -> int | None:
    """Of that very name; or of the only one that differs in letter case, and is not `taken`."""
    if name in names:
        return names.index(name)
    folded = name.strip().casefold()
    alike = [i for i, n in enumerate(names) if n.strip().casefold() == folded and n not in taken]
    return alike[0] if len(alike) == 1 else None


def spellings_by_code(column: Column) -> dict[int, str]:
    return {code_of(level_of(level)): level for level in column.levels}


def has_empty_column(frame: Frame) -> bool:
    return any(
        all(map(is_gap, values)) if isinstance(values, list) else bool(np.isnan(values).all())
        for values in (cells.values for cells in frame.columns)
    )


def stacked(frames: Sequence[Frame], rows: int | None = None) -> Frame:
    """The first rows of frames that have the first one's columns, in any order."""
    if len(frames) == 1 and len(frames[0]) <= (rows or len(frames[0])):
        return frames[0]
    names, columns = frames[0].names, []
    for position, name in enumerate(names):
        places = ((f, position if f.names == names else position_of(name, f.names)) for f in frames)
        parts = [frame.columns[place] for frame, place in places if place is not None]
        # A batch in which the column is empty says nothing of its type.
        telling = [p for p in parts if not has_empty_column(Frame([name], [p]))]
        kinds = {part.kind for part in telling}
        kind = "category" if "category" in kinds else next(iter(kinds)) if len(kinds) == 1 else None
        if kind in ("number", "date") and all(isinstance(p.values, np.ndarray) for p in telling):
            arrays = [
                p.values if isinstance(p.values, np.ndarray) else np.full(len(p), np.nan)
                for p in parts
            ]
            columns.append(Cells.of(kind, np.concatenate(arrays)[:rows]))
        else:
            columns.append(Cells.of(kind, [v for part in parts for v in part.objects()][:rows]))
    longest = max(map(len, columns), default=0)
    return Frame(
        names,
        [c if len(c) == longest else [*c.objects(), *[None] * (longest - len(c))] for c in columns],
    )
