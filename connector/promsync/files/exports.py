"""A REDCap export on disk."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from difflib import get_close_matches
from functools import cache
from itertools import islice
from pathlib import Path

from promsync.dates import DateOrder, evident_order
from promsync.errors import InputError
from promsync.files.dictionaries import read_dictionary
from promsync.files.options import ReadOptions
from promsync.files.survey import Seen, Survey
from promsync.files.tables import open_table
from promsync.files.text import TextFile, unknown_encoding
from promsync.instruments.plan import Plan
from promsync.redcap.cells import STANDARD_MISSING_CODES, is_missing
from promsync.redcap.fit import fit
from promsync.redcap.labels import HeaderLabels
from promsync.redcap.mapping import Mapping
from promsync.redcap.rows import EVENT, INSTANCE, KEY_COLUMNS, ExportReader, RowOptions, patient_of
from promsync.scoring.answers import fold
from promsync.scoring.values import Response

log = logging.getLogger(__name__)


class NoInstrumentError(InputError):
    """The table has no column of any instrument."""


def _column(header: str) -> str:
    return fold(header).replace(" ", "_")


class Export:
    def __init__(self, file: TextFile | Path, mappings: Sequence[Mapping], options: ReadOptions) -> None:
        self._options = options
        self._dictionary = dictionary = (
            read_dictionary(options.dictionary, options.encoding) if options.dictionary else None
        )
        names = {name for m in mappings for name in (m.status_column, *(entry.field for entry in m.items))}
        names.update(dictionary.fields if dictionary else (), KEY_COLUMNS)
        labels = HeaderLabels(dictionary) if dictionary else None
        self._table = table = open_table(
            file, lambda cell: _column(cell) in names or bool(labels and labels.knows(cell)), options.sheet
        )
        self._header = header = [_column(name) for name in table.header]
        if labels and sum(map(labels.knows, table.header)) > sum(name in names for name in header):
            header[:] = labels.resolve(table.header)
        self._missing_codes = (*STANDARD_MISSING_CODES, *options.missing_codes)
        self._plans: list[Plan] = []
        if not header and table.text and table.text.start().strip() in ("", "[]"):
            return  # This is what REDCap exports when there is no record.
        if "complete?" in header:
            raise InputError(f"{table.path} has labels for headers; give the project's dictionary with --dictionary")
        table.refuse_duplicates(header)
        mappings = list(map(self._fit, self._present(mappings)))
        self._has_events = EVENT in header and any(
            cells[header.index(EVENT)].strip() for _, cells, _ in islice(table.rows(), 50)
        )
        forms = Counter((mapping.plan.name, mapping.form) for mapping in mappings)
        if options.for_sync and (twice := [name for (name, _), count in forms.items() if count > 1]):
            raise InputError(f"instruments: {table.path} cannot say which version of {twice[0]} a row is; list one")
        self._record_id = self._find_record_id(names - {dictionary.record_id} if dictionary else names)
        rows = RowOptions(dictionary, self._missing_codes, options.zone, options.also_score, cache(self._date_order))
        self._reader = ExportReader(header, self._record_id, mappings, rows, str(table.path))
        self._plans = [mapping.plan for mapping in mappings]
        self._check_other_columns(mappings)

    def plans(self) -> Sequence[Plan]:
        return self._plans

    def responses(self) -> Iterator[Response]:
        if not self._plans:
            return iter(())
        return (
            self._surveyed() if self._options.for_sync or self._options.patient_field is not None else self._read(None)
        )

    def _surveyed(self) -> Iterator[Response]:
        """A patient's identifier may stand in another row, and a key's second row may come much later."""
        field = self._options.patient_field or self._record_id
        column, codes = self._header.index(field), () if field == self._record_id else self._missing_codes
        keyed = ((self._reader.key([*cells, ""]), cells[column], fault) for _, cells, fault in self._table.rows())
        with closing(
            Survey(
                (repr(key), key[0], "" if is_missing(value, codes) else value.strip())
                for key, value, fault in keyed
                if not fault
            )
        ) as survey:
            for response in self._read(survey):
                if self._options.patient_field is not None:
                    response.patient_id, response.patient_problem = patient_of(survey.patients(response.record), field)
                    if doubt := self._doubt(response.patient_id):
                        response.patient_id, response.patient_problem = "", doubt
                yield response

    def _read(self, survey: Survey | None) -> Iterator[Response]:
        reader, name = self._reader, self._table.path.name
        seen = Seen()
        for number, cells, fault in self._table.rows():
            cells.append("")
            key = reader.key(cells)
            record = key[0]
            if fault := fault or self._key_fault(*key):
                # In a sync the id is not stored, since a broken row may have anything in that cell.
                yield Response(
                    None, record if record and not survey else f"row {number}", problem=f"{name}: row {number} {fault}"
                )
                continue
            responses = reader.read(cells, key)
            if (survey.repeated and repr(key) in survey.repeated) if survey else seen.again(key):
                for response in responses:
                    response.withdrawn = ""
                    response.problem = (
                        f"{name}: row {number} is a duplicate: "
                        f"another row has the same {self._record_id}, event and instance; "
                        "keep the right one, or export their columns"
                    )
            yield from responses

    def _key_fault(self, record: str, event: str, _repeat_form: str, instance: str) -> str:
        if not record or (self._has_events and not event):
            return f"has no {EVENT if record else self._record_id}; fill it in, or delete the row"
        if instance and not (instance.isdecimal() and len(instance) < 10):
            return f"has a {INSTANCE} that is not a number; correct it"
        return "" if record.isascii() else self._doubt(record)

    def _fit(self, mapping: Mapping) -> Mapping:
        """A de-identified export lacks dates and free text. That changes no score, but a sync would erase them."""
        mapping = fit(mapping, self._dictionary) if self._dictionary else mapping
        spare = [
            e.field for e in mapping.items if not (e.optional or e.item.repeats or e.item.slot in mapping.plan.counted)
        ]
        lost = [
            name
            for name in ("" if mapping.date_optional else mapping.date, *spare)
            if name and name not in self._header
        ]
        if not lost or self._options.for_sync:
            return mapping
        log.warning("%s has no column %s, which no score needs", self._table.path, ", ".join(lost))
        return replace(mapping, items=tuple(e for e in mapping.items if e.field not in lost), date_optional=True)

    def _doubt(self, identifier: str) -> str:
        text = self._table.text
        if text and not text.certain and not identifier.isascii():
            return f"has an identifier with accents, and the file {unknown_encoding(text.encoding)}"
        return ""

    def _present(self, mappings: Sequence[Mapping]) -> Sequence[Mapping]:
        fields = {column.partition("___")[0] for column in self._header} | set(self._header)
        present = [
            m for m in mappings if any(entry.field in fields for entry in m.items if entry.item.slot in m.plan.counted)
        ]
        if not present and not (self._options.chosen and any(m.status_column in fields for m in mappings)):
            examples = ", ".join(next((e.field for e in m.items if not e.optional), m.form) for m in mappings)
            raise NoInstrumentError(
                f"{self._table.path} has no column of an instrument that we know (such as {examples}); "
                "name the project's own fields with --mapping, which `promsync mappings suggest` can draft"
            )
        return mappings if self._options.chosen else present

    def _find_record_id(self, other_columns: set[str]) -> str:
        named = self._options.record_id or (self._dictionary and self._dictionary.record_id)
        first = next(name for name in self._header if name and not name.startswith("unnamed:"))
        record_id = _column(named) if named else "record_id" if "record_id" in self._header else first
        if record_id not in self._header or record_id in other_columns:
            raise InputError(
                f"{self._table.path} has no record id column{f' {named}' if named else ''}; "
                "export it too, or name it with --record-id"
            )
        return record_id

    def _check_other_columns(self, mappings: Sequence[Mapping]) -> None:
        path, options = self._table.path, self._options
        if options.patient_field and options.patient_field not in self._header:
            raise InputError(
                f"{path} has no column {options.patient_field}, which identifies the patient; export it too"
            )
        for mapping in (mapping for mapping in mappings if mapping.status_column not in self._header):
            column, statuses = mapping.status_column, [name for name in self._header if name.endswith("_complete")]
            if similar := get_close_matches(column, set(statuses) - {m.status_column for m in mappings}, 1, 0.85):
                raise InputError(f"{path} has {similar[0]} but no column {column}; correct `form` in {mapping.where}")
            if options.for_sync and "incomplete" not in options.also_score:
                raise InputError(f'{path} has no column {column}; export it too, or set also_score = ["incomplete"]')
            log.warning("%s has no column %s, so every form with an answer is scored", path, column)

    def _date_order(self, column: int) -> DateOrder | None:
        return self._options.date_order or evident_order(
            cells[column] for _, cells, fault in self._table.rows() if not fault
        )
