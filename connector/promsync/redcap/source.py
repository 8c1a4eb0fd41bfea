"""Read a REDCap project: first which records changed, then those records whole."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

from promsync.errors import InputError, ServerError
from promsync.exchange import Batch, chunks
from promsync.redcap.cells import is_missing
from promsync.redcap.client import Record, RedcapClient
from promsync.redcap.fit import fit
from promsync.redcap.mapping import Mapping
from promsync.redcap.rows import ExportReader, RowOptions, patient_of
from promsync.scoring.values import Response
from promsync.transport import TransientError, address


def window(since: datetime, now: datetime, zone: ZoneInfo) -> tuple[datetime, datetime]:
    """REDCap compares wall-clock times, and when the clocks go back a later edit has an earlier one."""
    offsets = [(since + timedelta(hours=ahead)).astimezone(zone).utcoffset() or timedelta() for ahead in (0, 3)]
    return (since + min(offsets)).replace(tzinfo=None), (now + timedelta(days=2)).replace(tzinfo=None)


class RedcapSource:
    read_everything = False

    def __init__(
        self,
        client: RedcapClient,
        mappings: Sequence[Mapping],
        *,
        zone: ZoneInfo,
        overlap: timedelta,
        batch_size: int,
        also_score: Collection[str],
        patient_field: str | None,
        writes_back: bool,
        source_id: str | None,
    ) -> None:
        """`patient_field` is "" for the record id, and None when no patient is needed."""
        self.client, self.mappings, self.zone, self.patient_field = (client, list(mappings), zone, patient_field)
        self._overlap, self._batch_size, self._also_score = overlap, batch_size, also_score
        self._writes_back = writes_back
        self.id, self.cursor, self.settings = source_id or "", "", ""
        self.private_records = False
        self._reader: tuple[list[str], ExportReader] | None = None

    def open(self) -> None:
        info = self.client.info
        self.cursor = self.client.time.isoformat()
        self.id = self.id or f"redcap:{address(self.client.url)}#{info['project_id']}"
        dictionary = self.client.dictionary
        self.mappings = [fit(mapping, dictionary) for mapping in self.mappings]
        if self.patient_field == "":
            self.patient_field = dictionary.record_id
        if self.patient_field and self.patient_field not in dictionary.fields:
            raise InputError(f"patient.field: the project has no field {self.patient_field}; correct the name")
        self.private_records = self.patient_field == dictionary.record_id
        wanted = [dictionary.record_id, self.patient_field or ""]
        for mapping in self.mappings:
            wanted += [mapping.date, *(entry.field for entry in mapping.items)]
            wanted += mapping.scores.values() if self._writes_back else ()
        fields = {field.name: field for field in map(dictionary.field_of, wanted) if field}
        self._statuses = list(dict.fromkeys(mapping.status_column for mapping in self.mappings))
        self._fields = [*fields, *self._statuses]
        self._columns = [column for field in fields.values() for column in field.columns] + self._statuses
        self.settings = repr((list(fields.values()), self.client.missing_codes))

    def read(self, cursor: str | None, retry: Collection[str]) -> Iterator[Batch]:
        since = datetime.fromisoformat(cursor) - self._overlap if cursor else None
        if since and since > self.client.time:  # The server's clock was set back, so no window can be trusted.
            since = None
        listed = self._list(None, window(since, self.client.time, self.zone) if since else None)
        yield from self._batches([*listed, *(record for record in retry if record not in listed)], listed)

    def reread(self, records: Sequence[str]) -> Iterator[Batch]:
        return self._batches(records, {})

    def _batches(self, records: Sequence[str], listed: dict[str, int]) -> Iterator[Batch]:
        for chunk in chunks(records, self._batch_size):
            counts = {record: listed[record] for record in chunk if record in listed}
            rows = self._export(chunk, counts | self._list([record for record in chunk if record not in listed]))
            yield Batch(
                [response for record in chunk for response in self._responses(rows[record])], chunk, len(records)
            )

    def _list(self, records: Sequence[str] | None, changed: tuple[datetime, datetime] | None = None) -> dict[str, int]:
        """Each record, with the number of its rows that hold one of our forms."""
        record_id = self.client.dictionary.record_id
        rows = self.client.export([record_id, *self._statuses], records, changed)
        self._check_columns(rows, [record_id, *self._statuses])
        counts = Counter[str]()
        for row in rows:
            counts[row[record_id]] += self._has_form(row)
        return counts

    def _has_form(self, row: Record) -> bool:
        return any(row[status] for status in self._statuses)

    def _export(self, records: Sequence[str], listed: dict[str, int]) -> dict[str, list[Record]]:
        """An overloaded server leaves rows out and reports success. That must not pass for a deletion."""
        found: dict[str, list[Record]] = {}
        pending = list(records)

        def is_short(record: str, counts: dict[str, int]) -> bool:
            return not found[record] or sum(map(self._has_form, found[record])) < counts.get(record, 0)

        def attempt() -> None:
            rows = self.client.export(self._fields, pending)
            self._check_columns(rows, self._columns)
            by_record = defaultdict(list)
            for row in rows:
                by_record[row[self.client.dictionary.record_id]].append(row)
            found.update({record: by_record[record] for record in pending})
            if not rows and all(record in listed and re.fullmatch(r"[0-9a-f]{32}", record) for record in pending):
                raise ServerError(f"{self.client.who} hides the record ids; give the token full export rights")
            short = [record for record in pending if is_short(record, listed)]
            present = self._list(short)
            pending[:] = [record for record in short if record in present and is_short(record, present)]
            if pending:
                raise TransientError(
                    f"{self.client.who} left {len(pending)} records out of an export; lower batch_size"
                )

        self.client.transport.call(self.client.who, attempt)
        return found

    def _check_columns(self, rows: list[Record], columns: Sequence[str]) -> None:
        wanted = set(columns)
        for row in rows:
            if not wanted <= row.keys():
                hidden = ", ".join(column for column in columns if column not in row)
                raise ServerError(
                    f"{self.client.who} left out {hidden}. These are hidden, not unanswered: "
                    "give the token's user Full Data Set export rights on their forms"
                )

    def _responses(self, rows: list[Record]) -> list[Response]:
        responses = []
        for row in rows:
            reader = self._reader_for(list(row))
            cells = [*row.values(), ""]
            responses += reader.read(cells, reader.key(cells))
        if field := self.patient_field:
            codes = () if self.private_records else self.client.missing_codes
            patient = patient_of({row[field].strip() for row in rows if not is_missing(row[field], codes)}, field)
            for response in responses:
                response.patient_id, response.patient_problem = patient
        return responses

    def _reader_for(self, header: list[str]) -> ExportReader:
        if self._reader is None or self._reader[0] != header:
            dictionary = self.client.dictionary
            options = RowOptions(
                dictionary, self.client.missing_codes, self.zone, self._also_score, keep_rows=self._writes_back
            )
            self._reader = (header, ExportReader(header, dictionary.record_id, self.mappings, options, self.client.who))
        return self._reader[1]
