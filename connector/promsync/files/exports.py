"""The responses in a REDCap export on disk."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import cache
from itertools import islice
from pathlib import Path

from promsync.dates import DateOrder, evident_order
from promsync.files.columns import check_other_columns, find_columns
from promsync.files.dictionaries import read_dictionary
from promsync.files.options import ReadOptions
from promsync.files.survey import Seen, Survey
from promsync.files.text import TextFile, unknown_encoding
from promsync.instruments.plan import Plan
from promsync.redcap.cells import STANDARD_MISSING_CODES, is_missing
from promsync.redcap.mapping import Mapping
from promsync.redcap.rows import EVENT, INSTANCE, ExportReader, RowOptions, patient_of
from promsync.scoring.answers import match_code
from promsync.scoring.values import Response

log = logging.getLogger(__name__)


class Export:
    def __init__(self, file: TextFile | Path, mappings: Sequence[Mapping], options: ReadOptions) -> None:
        self._dictionary = read_dictionary(options.dictionary, options.encoding) if options.dictionary else None
        self._columns = columns = find_columns(file, mappings, self._dictionary, options)
        self._table, self._header, self._record_id = columns.table, columns.names, columns.record_id or ""
        self._options, self._missing_codes = options, (*STANDARD_MISSING_CODES, *options.missing_codes)
        self._has_events = EVENT in self._header and any(map(str.strip, islice(self._cells(EVENT), 50)))
        rows = RowOptions(
            self._dictionary,
            self._missing_codes,
            options.zone,
            options.also_score,
            date_order=cache(self._date_order),
            event_labels=cache(lambda: set(self._cells(EVENT))),
            holds_labels=cache(self._holds_labels),
        )
        self._reader = ExportReader(self._header, self._record_id, columns.mappings, rows, str(self._table.path))
        if columns.mappings:
            check_other_columns(columns, options)

    def plans(self) -> Sequence[Plan]:
        return [mapping.plan for mapping in self._columns.mappings]

    def responses(self) -> Iterator[Response]:
        if not self._columns.mappings:
            return iter(())
        surveyed = self._options.for_sync or self._options.patient_field is not None
        return self._surveyed() if surveyed else self._read(None)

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
            key = reader.key(cells) if self._record_id else (f"row {number}", *reader.key(cells)[1:])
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

    def _doubt(self, identifier: str) -> str:
        text = self._table.text
        if text and not text.certain and not identifier.isascii():
            return f"has an identifier with accents, and the file {unknown_encoding(text.encoding)}"
        return ""

    def _cells(self, name: str) -> Iterator[str]:
        column = self._header.index(name)
        return (cells[column] for _, cells, fault in self._table.rows() if not fault)

    def _date_order(self, column: int) -> DateOrder | None:
        return self._options.date_order or evident_order(self._cells(self._header[column]))

    def _holds_labels(self) -> bool:
        """Under the questions as headers it does, unless some cell can only be a code."""
        if not (self._columns.from_labels and self._dictionary):
            return False
        fields = [self._dictionary.fields.get(e.field) for m in self._columns.mappings for e in m.items]
        choices = {self._header.index(f.name): f.choices for f in fields if f and f.choices and f.name in self._header}
        given = {(column, cells[column]) for _, cells, fault in self._table.rows() if not fault for column in choices}
        kinds = {(bool(match_code(t, choices[c])), bool(match_code(t, choices[c].values()))) for c, t in given}
        if kinds - {(False, False)} == {(True, True)} and any(k != v for c in choices.values() for k, v in c.items()):
            log.warning(
                "%s could hold codes or labels, and was read as labels; export the form's status too, which tells",
                self._table.path,
            )
        return (True, False) not in kinds
