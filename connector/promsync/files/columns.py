"""Which column of a REDCap export on disk is which, and whether all that are needed are there."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from pathlib import Path

from promsync.errors import InputError
from promsync.files.options import ReadOptions
from promsync.files.tables import Table, open_table
from promsync.files.text import TextFile
from promsync.redcap.dictionary import Dictionary
from promsync.redcap.fit import fit
from promsync.redcap.labels import HeaderLabels
from promsync.redcap.mapping import Mapping
from promsync.redcap.rows import KEY_COLUMNS
from promsync.scoring.answers import fold

log = logging.getLogger(__name__)


class NoInstrumentError(InputError):
    """The table has no column of any instrument."""


@dataclass(frozen=True)
class Columns:
    table: Table
    names: list[str]
    """As the API would name them."""
    from_labels: bool
    mappings: Sequence[Mapping] = ()
    record_id: str | None = None


def find_columns(
    file: TextFile | Path, mappings: Sequence[Mapping], dictionary: Dictionary | None, options: ReadOptions
) -> Columns:
    known = {name for m in mappings for name in (m.status_column, *(entry.field for entry in m.items))}
    known.update(dictionary.fields if dictionary else (), KEY_COLUMNS)
    columns = _read_header(file, known, dictionary, options.sheet)
    table, names = columns.table, columns.names
    if not names and table.text and table.text.start().strip() in ("", "[]"):
        return columns  # This is what REDCap exports when there is no record.
    if "complete?" in names:
        raise InputError(f"{table.path} has labels for headers; give the project's dictionary with --dictionary")
    table.refuse_duplicates(names)
    mappings = [fit(m, dictionary) if dictionary else m for m in _present(columns, mappings, options.chosen)]
    forms = Counter((mapping.plan.name, mapping.form) for mapping in mappings)
    if options.for_sync and (twice := [name for (name, _), count in forms.items() if count > 1]):
        raise InputError(f"instruments: {table.path} cannot say which version of {twice[0]} a row is; list one")
    if not options.for_sync:
        mappings = [_without_spares(columns, mapping) for mapping in mappings]
    return replace(columns, mappings=mappings, record_id=_record_id(columns, known, dictionary, options))


def check_other_columns(columns: Columns, options: ReadOptions) -> None:
    """The patient's identifier, and each form's status."""
    path, mappings = columns.table.path, columns.mappings
    if options.patient_field and options.patient_field not in columns.names:
        raise InputError(f"{path} has no column {options.patient_field}, which identifies the patient; export it too")
    for mapping in (mapping for mapping in mappings if mapping.status_column not in columns.names):
        column, statuses = mapping.status_column, [name for name in columns.names if name.endswith("_complete")]
        if similar := get_close_matches(column, set(statuses) - {m.status_column for m in mappings}, 1, 0.85):
            raise InputError(f"{path} has {similar[0]} but no column {column}; correct `form` in {mapping.where}")
        if options.for_sync and "incomplete" not in options.also_score:
            raise InputError(f'{path} has no column {column}; export it too, or set also_score = ["incomplete"]')
        log.warning("%s has no column %s, so every form with an answer is scored", path, column)


def _column(header: str) -> str:
    return fold(header).replace(" ", "_")


def _read_header(file: TextFile | Path, known: set[str], dictionary: Dictionary | None, sheet: str | None) -> Columns:
    labels = HeaderLabels(dictionary) if dictionary else None
    table = open_table(file, lambda cell: _column(cell) in known or bool(labels and labels.knows(cell)), sheet)
    names = [_column(name) for name in table.header]
    # Where the questions spell their fields' names, as "Pain" does, the letter case tells which these are.
    as_names = (sum(name in known for name in names), sum(name in known for name in table.header))
    if labels and (sum(map(labels.knows, table.header)), sum(map(labels.spells, table.header))) > as_names:
        return Columns(table, labels.resolve(table.header), from_labels=True)
    return Columns(table, names, from_labels=False)


def _present(columns: Columns, mappings: Sequence[Mapping], chosen: bool) -> Sequence[Mapping]:
    fields = {column.partition("___")[0] for column in columns.names} | set(columns.names)
    present = [m for m in mappings if any(e.field in fields for e in m.items if e.item.slot in m.plan.counted)]
    if not present and not (chosen and any(m.status_column in fields for m in mappings)):
        examples = ", ".join(next((e.field for e in m.items if not e.optional), m.form) for m in mappings)
        raise NoInstrumentError(
            f"{columns.table.path} has no column of an instrument that we know (such as {examples}); "
            "name the project's own fields with --mapping, which `promsync mappings suggest` can draft"
        )
    return mappings if chosen else present


def _without_spares(columns: Columns, mapping: Mapping) -> Mapping:
    """A de-identified export lacks dates and free text. That changes no score, though a sync would erase them."""
    spare = [
        e.field for e in mapping.items if not (e.optional or e.item.repeats or e.item.slot in mapping.plan.counted)
    ]
    date = "" if mapping.date_optional else mapping.date
    if not (lost := [name for name in (date, *spare) if name and name not in columns.names]):
        return mapping
    log.warning("%s has no column %s, which no score needs", columns.table.path, ", ".join(lost))
    return replace(mapping, items=tuple(e for e in mapping.items if e.field not in lost), date_optional=True)


def _record_id(columns: Columns, known: set[str], dictionary: Dictionary | None, options: ReadOptions) -> str | None:
    own = dictionary.record_id if dictionary else None
    named = options.record_id or own
    first = next(name for name in columns.names if name and not name.startswith("unnamed:"))
    record_id = _column(named) if named else "record_id" if "record_id" in columns.names else first
    if record_id in columns.names and (record_id == own or record_id not in known):
        return record_id
    if options.ids_optional and not options.record_id:
        return None
    raise InputError(
        f"{columns.table.path} has no record id column{f' {named}' if named else ''}; "
        "export it too, or name it with --record-id"
    )
