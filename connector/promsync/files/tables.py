"""A table, from CSV with any delimiter, from a workbook, or from a JSON list of rows."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from promsync.errors import InputError
from promsync.files import limits, workbook
from promsync.files.documents import Broken, is_json, json_values
from promsync.files.text import TextFile, inspect
from promsync.scoring.answers import read_number

Rows = Iterator[tuple[int, list[str]]]
Knows = Callable[[str], bool]
_DELIMITERS = ",;\t|"
csv.field_size_limit(limits.CELL_CHARACTERS)


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]
    """As written, without the spaces around each name."""
    text: TextFile | None
    _all_rows: Callable[[], Rows]
    _skip: int
    _widths: frozenset[int]

    def rows(self) -> Iterator[tuple[int, list[str], str]]:
        """Each row's number, its cells, and what is wrong with its length. Empty rows are left out."""
        width, is_sheet = len(self.header), self.text is None
        for number, cells in islice(self._all_rows(), self._skip, None):
            if len(cells) == width and len(self._widths) == 1 and (cells[0].strip() or "".join(cells).strip()):
                yield number, cells, ""
            elif "".join(cells).strip("\x1a \t\xa0"):
                fits = (is_sheet or len(cells) in self._widths or len(cells) == width) and not "".join(
                    cells[width:]
                ).strip()
                fault = (
                    ""
                    if fits
                    else f"has {len(cells)} cells where the header has {width}; correct the row, or export again"
                )
                yield number, (cells + [""] * width)[:width], fault

    def whole_rows(self) -> Rows:
        """For tables that are no use with a row missing."""
        if self.text:
            self.text.require_certain()
        for number, cells, fault in self.rows():
            if fault:
                raise InputError(f"{self.path}: row {number} {fault}")
            yield number, cells

    def refuse_duplicates(self, names: Sequence[str]) -> None:
        if twice := [name for name, count in Counter(filter(None, names)).items() if count > 1]:
            raise InputError(f"{self.path} has the column {', '.join(twice)} twice; delete the wrong one")


def open_file(path: Path, encoding: str | None = None, limit: int = limits.FILE_BYTES) -> TextFile | Path:
    """A workbook stays a path."""
    return path if workbook.is_workbook(path) else inspect(path, encoding, limit)


def open_table(file: TextFile | Path, knows: Knows | None = None, sheet: str | None = None) -> Table:
    """The header is the row with the most names that `knows` accepts, or else the first full row of words."""
    if isinstance(file, Path):
        return _from_workbook(file, knows, sheet)
    if is_json(file):
        return _from_json(file)
    if re.match(r"<(\?xml|!doctype|html|records|odm)", file.start(), re.IGNORECASE):
        raise InputError(f"{file.path} is XML or a web page; export the data as CSV or JSON")
    file.require_short_lines()
    declared = re.match(r'"?sep=(.)', file.start(), re.IGNORECASE)
    readers = [partial(_delimited, file, delimiter) for delimiter in (declared[1] if declared else _DELIMITERS)]
    found = [_locate(file.path, file, reader, knows, partial(reader, strict=False)) for reader in readers]
    return max(found, key=lambda pair: pair[0])[1]


def _delimited(file: TextFile, delimiter: str, strict: bool = True) -> Rows:
    with file.open() as text:
        # Strict, or a quotation mark left open would swallow the rows after it without a word.
        reader = csv.reader(text, delimiter=delimiter, skipinitialspace=delimiter != " ", strict=strict)
        try:
            for cells in reader:
                yield reader.line_num, cells
        except csv.Error as error:
            if strict:
                cause = f"a cell over {limits.CELL_CHARACTERS:,} characters, or " if "limit" in str(error) else ""
                raise InputError(
                    f"{file.path}: line {reader.line_num} has {cause}a stray quotation mark on or before it; correct it"
                ) from None


def _locate(
    path: Path, text: TextFile | None, rows: Callable[[], Rows], knows: Knows | None, sample_rows: Callable[[], Rows]
) -> tuple[tuple[int, int], Table]:
    sample = [
        [cell.strip("\ufeff").strip() for cell in cells] for _, cells in islice(sample_rows(), 2 * limits.TITLE_ROWS)
    ]
    if any(len(cells) > limits.COLUMNS for cells in sample):
        raise InputError(f"{path} has over {limits.COLUMNS:,} columns, which is the limit; export fewer forms")
    merits = [
        (
            sum(map(knows, filter(None, cells))) if knows else 0,
            sum(1 for cell in cells if cell and read_number(cell) is None),
        )
        for cells in sample[: limits.TITLE_ROWS]
    ] or [(0, 0)]
    # The earliest of the best: `max` keeps the first of equals, and later rows are data.
    best = max(merits)
    place = next(n for n, merit in enumerate(merits) if (merit[0] == best[0] if best[0] else merit == best))
    header = list(sample[place]) if sample else []
    body = [cells for cells in sample[place + 1 :] if any(cells)]
    widths = {len(header)}
    if len(body) > 1 and len({len(cells) for cells in body}) == 1 and len(body[0]) > len(header):
        widths.add(len(body[0]))  # Every row ends in a spare delimiter.
    while (
        header and not header[-1] and not any(cells[len(header) - 1 : len(header)] not in ([], [""]) for cells in body)
    ):
        header.pop()
    return (best[0], len(header)), Table(path, header, text, rows, place + 1, frozenset(widths | {len(header)}))


def _from_workbook(path: Path, knows: Knows | None, sheet: str | None) -> Table:
    names = workbook.sheet_names(path)
    workbook.refuse_uncalculated(path)
    if sheet is not None and sheet not in names:
        raise InputError(f"{path} has no sheet {sheet}; its sheets are {', '.join(names)}")
    found = {}
    for name in [sheet] if sheet else names:
        rows = partial(workbook.sheet_rows, path, name)
        found[name] = _locate(path, None, rows, knows, rows)
    if not found:
        raise InputError(f"{path} has no sheet of cells; save the table again")
    most = max(merit[0] for merit, _ in found.values())
    fitting = [name for name, (merit, _) in found.items() if (merit[0] * 2 > most if most else merit[1] > 1)]
    if len(fitting) > 1:
        raise InputError(
            f"{path} has several sheets that could be meant ({', '.join(fitting)}); choose one with --sheet"
        )
    return found[(fitting or list(found))[0]][1]


def _from_json(file: TextFile) -> Table:
    sample = [value for _, value in islice(json_values(file), limits.TITLE_ROWS) if not isinstance(value, Broken)]
    if not all(isinstance(row, dict) and not any(isinstance(v, dict | list) for v in row.values()) for row in sample):
        raise InputError(f"{file.path} is neither FHIR nor a list of flat rows; export the records again as JSON")
    names = list(Counter(map(tuple, sample)).most_common(1)[0][0]) if sample else []
    keys = set(names)

    def rows() -> Rows:
        for place, (line, row) in enumerate(json_values(file), 1):
            if isinstance(row, dict) and row.keys() == keys:
                yield line or place, [_cell(row[name]) for name in names]
            else:
                # Reported as a row of the wrong length: an absent key is no unanswered item.
                given = [_cell(row[name]) for name in names if name in row] if isinstance(row, dict) else []
                yield (
                    line or place,
                    (given if 0 < len(given) < len(names) else [*given, *"?" * (len(names) + 1 - len(given))]),
                )

    table = Table(file.path, [name.strip() for name in names], file, rows, 0, frozenset({len(names)}))
    return table if names else replace(table, _all_rows=lambda: iter(()))


def _cell(value: Any) -> str:
    return "" if value is None else str(value)
