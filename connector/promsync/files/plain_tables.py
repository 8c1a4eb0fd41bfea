"""Tables for `analyze` that belong to no instrument: item columns, and expert overrides."""

import math
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from promsync.errors import InputError
from promsync.files import limits
from promsync.files.options import ReadOptions
from promsync.files.tables import open_file, open_table
from promsync.redcap.cells import STANDARD_MISSING_CODES, Remembering, is_missing
from promsync.scoring.answers import fold, read_number

# R and SAS write these for a missing value.
_MISSING = ("NA", "NaN", ".", *STANDARD_MISSING_CODES)
_INAPPLICABLE = ("n/a", "not applicable")
_NOT_AN_ITEM = re.compile(r"|(.*[_. -])?(id|mrn)|redcap_.*|.*_complete|unnamed: 0")
# No rating scale gives each of more people than this a whole number of their own.
_MOST_DISTINCT_BY_CHANCE = 30


@dataclass(frozen=True)
class ItemTable:
    names: list[str]
    values: list[list[float]]
    inapplicable: list[list[bool]]
    left_out: list[str]


def read_item_table(path: Path, wanted: Sequence[str], options: ReadOptions) -> ItemTable:
    """With no column `wanted`, every column that holds mostly numbers and is not an id."""
    table = open_table(open_file(path, options.encoding), None, options.sheet)
    table.refuse_duplicates([fold(name) for name in table.header])
    places = {fold(name): place for place, name in enumerate(table.header)}
    if unknown := [name for name in wanted if fold(name) not in places]:
        raise InputError(f"{path} has no column {', '.join(unknown)}; its columns are {', '.join(table.header)}")
    missing = (*_MISSING, *options.missing_codes)
    cells = Remembering(
        lambda text: math.nan if fold(text) in _INAPPLICABLE or is_missing(text, missing) else read_number(text)
    )
    skipped = Remembering(lambda text: fold(text) in _INAPPLICABLE)
    rows = list(table.whole_rows())

    def is_item(name: str, place: int) -> bool:
        given = [value for _, row in rows if (value := cells[row[place]]) is None or not math.isnan(value)]
        numbers_rows = len({v for v in given if isinstance(v, int)}) == len(rows) > _MOST_DISTINCT_BY_CHANCE
        is_key = numbers_rows or name == fold(options.record_id or "") or _NOT_AN_ITEM.fullmatch(name)
        return not is_key and 2 * given.count(None) < len(given)

    columns = {name: places[fold(name)] for name in wanted} or {
        table.header[p]: p for name, p in places.items() if is_item(name, p)
    }
    if not columns:
        raise InputError(f"{path} has no column of numbers; name an instrument with --instrument")
    values = []
    for number, row in rows:
        read = [cells[row[place]] for place in columns.values()]
        if None in read:
            raise InputError(
                f"{path}: row {number}: {list(columns)[read.index(None)]} is not a number; "
                "correct it, or give --missing-codes"
            )
        values.append([value for value in read if value is not None])
    inapplicable = [[skipped[row[place]] for place in columns.values()] for _, row in rows]
    return ItemTable(
        list(columns), values, inapplicable, [n for p, n in enumerate(table.header) if n and p not in columns.values()]
    )


def read_overrides(
    path: Path, items: Collection[str], encoding: str | None
) -> dict[str, tuple[Literal["keep", "drop"], str]]:
    """Three columns: item, keep or drop, and the reason. A header is optional."""
    known = {fold(item): item for item in items}
    table = open_table(
        open_file(path, encoding, limits.DOCUMENT_BYTES), lambda cell: fold(cell) in ("item", "keep", "drop")
    )
    if len(table.header) != 3:
        raise InputError(f"{path} must have three columns: item, keep or drop, and the reason")
    overrides: dict[str, tuple[Literal["keep", "drop"], str]] = {}
    has_header = fold(table.header[1]) not in ("keep", "drop")
    for number, (item, decision, reason) in [*([] if has_header else [(1, table.header)]), *table.whole_rows()]:
        name = known.get(fold(item))
        if name is None or name in overrides:
            raise InputError(f"{path}: row {number}: {item} is not an analysed item, or stands twice; correct it")
        if fold(decision) not in ("keep", "drop") or not reason.strip():
            raise InputError(f"{path}: row {number}: give keep or drop, and a reason")
        overrides[name] = ("keep" if fold(decision) == "keep" else "drop", reason.strip())
    return overrides
