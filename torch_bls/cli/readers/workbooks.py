"""A workbook's sheet as records, with what its cells show."""

import contextlib
import re
import warnings
import zipfile
from collections import defaultdict
from collections.abc import Collection, Iterator
from datetime import datetime, timedelta
from itertools import chain, islice, repeat
from typing import IO, Any

from torch_bls.cli.readers import limits
from torch_bls.cli.readers.records import Record, first_filled, is_total_word, span
from torch_bls.cli.readers.sheet_survey import Survey
from torch_bls.cli.readers.sheets import sheet_frames
from torch_bls.data.tables.cells import Uncalculated
from torch_bls.data.tables.frames import Frame, Origin
from torch_bls.data.tables.schema import position_of
from torch_bls.errors import listed, warn

_ERROR_GAP = "#N/A"  # stands for every error. It is a gap, but does not make its row empty.
_SHOWS_DATE = re.compile("[dy]|mmm", re.IGNORECASE)
_MOST_DAYS = 10_000  # of a duration. More are a real date, of which only the time is shown.
_MOST_ROWS = 2**20  # of a sheet, in the format itself


def workbook_frames(
    file: IO[bytes], origin: Origin, title: str | None, expected: Collection[str], every_row: bool
) -> Iterator[Frame]:
    """The table on the sheet with this `title`, or else on the first visible one."""
    name = origin.name
    with _workbook_faults(name), zipfile.ZipFile(file) as archive:
        unpacked_bytes = sum(member.file_size for member in archive.infolist())
    limits.require_few_bytes(unpacked_bytes, name)
    sheet = _chosen_sheet(_sheets(file, name), title, name)
    with _workbook_faults(name), sheet._get_source() as xml:
        survey = Survey(xml)
        last_row = max([survey.last_row, *_merged_bottoms(survey)])
        if last_row > _MOST_ROWS:
            raise ValueError(f"it has a row {last_row:,}")
    if survey.formulas > 1 and survey.zero_formulas == survey.formulas:
        warn(
            f"{name}: every formula has the saved value 0, as some scripts write it. If that is "
            "wrong, recalculate the workbook in a spreadsheet program and save it."
        )

    def require_few_cells(count: int) -> None:
        limits.require_few_sparse_cells(count, unpacked_bytes, name, is_whole=not every_row)

    require_few_cells(
        survey.spanned_cells + sum((bottom - top) * left for left, top, _, bottom in survey.merged)
    )
    records = _shown_records(sheet, survey, last_row, name)
    records = _with_merged_values(records, survey)
    yield from sheet_frames(
        records,
        origin,
        expected,
        every_row,
        is_ragged=True,
        check_width=lambda width: require_few_cells(last_row * width),
    )


def _merged_bottoms(survey: Survey) -> list[int]:
    """The last rows of the merged cells that may have a value."""
    return [bottom for _, top, _, bottom in survey.merged if top <= survey.last_row]


def _sheets(file: IO[bytes], name: str) -> list[Any]:
    try:
        import openpyxl
    except ImportError:
        raise ValueError(f"Reading {name} needs openpyxl: pip install 'torch-bls[xlsx]'") from None
    # openpyxl warns of styles, which are unread.
    with _workbook_faults(name), warnings.catch_warnings(action="ignore"):
        return openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets


def _chosen_sheet(sheets: list[Any], title: str | None, name: str) -> Any:
    titles = [sheet.title for sheet in sheets]
    if title is not None:
        position = position_of(title, titles)
        if position is None and title.isdecimal() and 1 <= int(title) <= len(sheets):
            position = int(title) - 1
        if position is None:
            raise ValueError(
                f"{name} has no sheet {title!r}. Give --sheet one of {listed(map(repr, titles))}."
            )
        return sheets[position]
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    if not visible:
        raise ValueError(f"{name} has no visible sheet of cells. Name a hidden one with --sheet.")
    first, *others = visible
    if others:
        skipped = listed(other.title for other in others)
        warn(f"{name}: the sheet {first.title!r} is read, and not {skipped}. Choose with --sheet.")
    return first


def _shown_records(sheet: Any, survey: Survey, last_row: int, name: str) -> Iterator[Record]:
    """Each row up to its last value. A formula gives the value that was saved with it."""
    sheet.reset_dimensions()  # some programs write them wrongly
    rows = chain(sheet.iter_rows(), repeat(()))  # a merged cell may reach past the last row
    with _workbook_faults(name):
        for line, row in enumerate(islice(rows, last_row), 1):
            cells = [_shown(cell) for cell in row]
            # The sums in a row of totals are no data, so nothing is lost with them.
            if line in survey.uncalculated and not is_total_word(first_filled(cells)):
                for column in survey.uncalculated[line]:
                    cells[column - 1] = Uncalculated(f"{name}, cell {row[column - 1].coordinate}")
            yield line, cells[: span(cells)]


def _shown(cell: Any) -> Any:
    if cell.value is None:
        return ""
    if cell.data_type == "e":
        return _ERROR_GAP
    if isinstance(cell.value, datetime) and not _SHOWS_DATE.search(_codes_of(cell.number_format)):
        return _as_hours(cell)
    return cell.value


def _codes_of(number_format: str) -> str:
    """Without its literal text, colour and locale."""
    return re.sub(r'"[^"]*"|\[[^\]]*\]|\\.', "", number_format)


def _as_hours(cell: Any) -> datetime | timedelta:
    """openpyxl gives 25:00 as a time in the workbook's first days."""
    from openpyxl.utils.datetime import to_excel

    days = to_excel(cell.value, cell.parent.parent.epoch)
    return timedelta(days) if days < _MOST_DAYS else cell.value


def _with_merged_values(records: Iterator[Record], survey: Survey) -> Iterator[Record]:
    """A merged cell's value in each row that it spans. Sideways it stays in its first column."""
    merged_by_top = defaultdict(list)
    for left, top, right, bottom in survey.merged:
        merged_by_top[top].append((left, right, bottom))
    spanning: dict[int, tuple[Any, int]] = {}  # by column, a value and its last row
    is_above_table = True
    for line, cells in records:
        spanning = {column: merged for column, merged in spanning.items() if merged[1] >= line}
        for column, (value, _) in spanning.items():
            cells += [""] * (column - len(cells))
            cells[column - 1] = value
        starting = merged_by_top.get(line, [])
        for left, _, bottom in starting:
            if left <= len(cells) and cells[left - 1] != "":
                spanning[left] = (cells[left - 1], bottom)
        if is_above_table and len(cells) - cells.count("") > 1:
            is_above_table = False
            if _is_upper_header(line, starting):
                continue
        yield line, cells


def _is_upper_header(line: int, merged: list[tuple[int, int, int]]) -> bool:
    """Whether a row has titles over groups of columns, beside names that reach the row below."""
    has_group = any(right > left and bottom == line for left, right, bottom in merged)
    return has_group and any(bottom == line + 1 for _, _, bottom in merged)


@contextlib.contextmanager
def _workbook_faults(name: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the readers of ZIP and XML raise many kinds
        raise ValueError(
            f"{name} is no .xlsx workbook, or a damaged one ({error}). Save it as .xlsx or CSV."
        ) from error
