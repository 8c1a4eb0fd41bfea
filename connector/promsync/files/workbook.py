"""The sheets of an .xlsx file, as rows of text."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from datetime import datetime, time
from pathlib import Path
from typing import Any

from promsync.errors import InputError
from promsync.files import limits
from promsync.instruments.options import plain

_UNCALCULATED = re.compile(rb"</f>(?:<v\s*/>|<v></v>)?</c>")


def is_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive, path.open("rb") as file:
            return file.read(2) == b"PK" and "xl/workbook.xml" in archive.namelist()
    except (zipfile.BadZipFile, OSError):
        return False


def sheet_names(path: Path) -> list[str]:
    with _opened(path) as book:
        return [sheet.title for sheet in book.worksheets]


def sheet_rows(path: Path, name: str) -> Iterator[tuple[int, list[str]]]:
    with _opened(path) as book:
        sheet = book[name]
        sheet.reset_dimensions()  # Some programs record too small a size.
        for number, row in enumerate(sheet.iter_rows(), 1):
            yield number, [_text(cell) for cell in row]


def refuse_uncalculated(path: Path) -> None:
    """A formula that was never calculated reads as an empty cell, which would pass for a skipped item."""
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/sheet")):
            with archive.open(name) as part:
                tail = b""
                while chunk := part.read(limits.MIB):
                    for found in _UNCALCULATED.finditer(text := tail + chunk):
                        if b't="str"' not in text[text.rfind(b"<c ", 0, found.start()) : found.start()]:
                            raise InputError(
                                f"{path} has formulas with no stored result; open it in Excel and save it again"
                            )
                    tail = chunk[chunk.rfind(b"<c ") :]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    from openpyxl import load_workbook

    try:
        with zipfile.ZipFile(path) as archive:
            if sum(part.file_size for part in archive.infolist()) > limits.WORKBOOK_BYTES:
                raise InputError(
                    f"{path} unpacks to over {limits.WORKBOOK_BYTES // limits.MIB:,} MiB, the limit; save it as CSV"
                )
        with path.open("rb") as file:
            with warnings.catch_warnings(action="ignore"):
                book = load_workbook(file, read_only=True, data_only=True)
            with closing(book):
                yield book
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise InputError(f"{path} is a damaged workbook ({type(error).__name__}); save it again, or as CSV") from None


def _text(cell: Any) -> str:
    value = cell.value
    if value is None:
        return ""
    if isinstance(value, datetime):
        # Excel keeps a plain date as midnight, so only the format tells the two apart.
        timed = value.time() != time() or "h" in cell.number_format.lower()
        return value.isoformat(" ", "seconds") if timed else value.date().isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        # An id such as 007 may be the number 7, shown with zeros.
        return str(plain(value)).zfill(len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0)
    return str(value)
