"""What openpyxl's streaming reader does not tell of a sheet: merged cells, formulas and size.

Its other reader does tell, but holds every cell in memory before any limit can be checked.
"""

from collections import defaultdict
from typing import IO, NoReturn
from xml.parsers import expat


class Survey:
    """One quick pass over a sheet's XML. Rows and columns count from 1."""

    def __init__(self, xml: IO[bytes]) -> None:
        from openpyxl.utils import cell

        self.merged: list[tuple[int, int, int, int]] = []  # left, top, right and bottom
        self.uncalculated: dict[int, list[int]] = defaultdict(list)  # columns, by row
        self.last_row = 0  # that has a value or a formula
        self.spanned_cells = 0  # from the start of each row to its last cell
        self.formulas = 0
        self.zero_formulas = 0  # whose saved value is 0

        self._addresses = cell
        self._row = 0
        self._column = 0
        self._cell_type = ""
        self._has_formula = False
        self._saved: str | None = None  # the text of the cell's value, if it has that element
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start
        self._parser.EndElementHandler = self._end
        self._parser.StartDoctypeDeclHandler = _refuse_doctype
        self._parser.ParseFile(xml)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        match tag.rpartition(":")[2]:
            case "c":
                self._start_cell(attributes)
            case "v" | "is":
                self.last_row = max(self.last_row, self._row)
                self._saved = ""
                if self._has_formula:
                    self._parser.CharacterDataHandler = self._add_saved
            case "f":
                self._has_formula = True
            case "row":
                self._row = int(float(attributes.get("r", self._row + 1)))
                self._column = 0
            case "mergeCell":
                self.merged.append(self._addresses.range_boundaries(attributes["ref"]))

    def _start_cell(self, attributes: dict[str, str]) -> None:
        if "r" in attributes:
            letters = attributes["r"].rstrip("0123456789")
            self._column = self._addresses.column_index_from_string(letters)
        else:
            self._column += 1
        self._cell_type = attributes.get("t", "n")
        self._has_formula = False
        self._saved = None

    def _add_saved(self, text: str) -> None:
        self._saved = (self._saved or "") + text.strip()

    def _end(self, tag: str) -> None:
        name = tag.rpartition(":")[2]
        if name == "row":
            self.spanned_cells += self._column
        elif name == "c" and self._has_formula:
            self._parser.CharacterDataHandler = None
            self._note_formula()

    def _note_formula(self) -> None:
        self.last_row = max(self.last_row, self._row)
        self.formulas += 1
        is_empty_text = self._saved == "" and self._cell_type in ("str", "inlineStr")
        if self._saved == "0":
            self.zero_formulas += 1
        elif not self._saved and not is_empty_text:
            self.uncalculated[self._row].append(self._column)


def _refuse_doctype(*_: object) -> NoReturn:
    """A sheet has none, and the entities that one declares could unpack past any limit."""
    raise ValueError("its XML declares a document type")
