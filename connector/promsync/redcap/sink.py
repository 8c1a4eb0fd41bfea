"""Write scores back to the row that the answers came from."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence

import orjson

from promsync.errors import ServerError
from promsync.exchange import Delivery, Parcel, Receipt, chunks
from promsync.redcap.client import Record, RefusedError
from promsync.redcap.dictionary import Field
from promsync.redcap.rows import KEY_COLUMNS
from promsync.redcap.source import RedcapSource
from promsync.redcap.targets import find_targets, format_score

_ROWS_PER_IMPORT = 100
# A hook or a firewall may object to one row, or the server may be failing. Many in a row mean the server.
_DOUBTFUL = (406, 413, 500)
_MAX_DOUBTFUL = 10
_GONE = "the form changed or was deleted while its scores were being written; the next run settles it"


class RedcapSink:
    name = "redcap"

    def __init__(self, source: RedcapSource) -> None:
        self._source, self._client = source, source.client
        self.targets: dict[tuple[str, str], dict[str, Field]] = {}
        self._doubtful = 0

    def open(self) -> None:
        self.targets = find_targets(self._client, self._source.mappings, self._source.patient_field)

    def may_import(self) -> bool:
        """An import of no rows changes nothing, and is refused for want of the right before it is read."""
        try:
            self._client.transport.call(self._client.who, lambda: self._client.import_once([]))
        except RefusedError as error:
            return not error.lacks_rights
        except ServerError as error:
            if error.status not in (401, 403):
                raise
            return False
        return True

    def is_new(self) -> bool:
        return False

    def inventory(self) -> Iterator[tuple[str, str]]:
        """Nothing to list: scores go when their row goes, and each row that we read shows the ones it has."""
        return iter(())

    def prepare(self, deliveries: Sequence[Delivery]) -> list[Parcel]:
        parcels = []
        for delivery in deliveries:
            parcels.append(parcel := Parcel(delivery))
            response, result = delivery.response, delivery.result
            if response and response.row:
                fields = self.targets[delivery.instrument, response.form]
                scores = {f.name: format_score(result.scores[name], f) if result else "" for name, f in fields.items()}
                keys = (self._client.dictionary.record_id, *KEY_COLUMNS)
                parcel.payload = {name: response.row[name] for name in keys if name in response.row} | scores
                parcel.content = orjson.dumps(scores) if result else None
                parcel.stale = not parcel.payload.items() <= response.row.items()
        return parcels

    def write(self, parcels: Sequence[Parcel], dry_run: bool) -> Iterator[Receipt]:
        # All rows of an import have the same keys, since REDCap may read an absent one as a blank.
        alike: dict[tuple[str, tuple[str, ...]], list[Parcel]] = defaultdict(list)
        for parcel in parcels:
            if not parcel.stale:
                yield Receipt(parcel, "unchanged")
            elif dry_run:
                yield _written(parcel)
            elif parcel.delivery.response:
                alike[parcel.delivery.response.form, tuple(parcel.payload)].append(parcel)
        for (form, _), group in alike.items():
            for chunk in chunks(group, _ROWS_PER_IMPORT):
                yield from self._isolating(form, chunk)

    def finish(self) -> None:
        """Each import is complete in itself."""

    def _isolating(self, form: str, parcels: list[Parcel], retry: bool = True) -> Iterator[Receipt]:
        """One locked form rejects a whole import, so find it and send the rest without it."""
        try:
            yield from self._client.transport.call(self._client.who, lambda: self._import(form, parcels), retry=retry)
            self._doubtful = 0
        except RefusedError as error:
            if error.lacks_rights:
                raise
            said = defaultdict(list)
            for line in filter(None, error.lines):
                for record in {line[0], line[0].rpartition(" (")[0]}:  # Either "17" or "17 (event)".
                    said[record].append(line)
            records = [self._key(parcel.payload)[0] for parcel in parcels]
            # An error names no instance, so it settles only a record that has one row here.
            settled = [p for p, r in zip(parcels, records, strict=True) if r in said and records.count(r) == 1]
            for parcel in parcels if len(parcels) == 1 else settled:
                lines = error.lines if len(parcels) == 1 else said[self._key(parcel.payload)[0]]
                yield Receipt(parcel, "held", _why_refused(lines, parcel.payload))
            if len(parcels) > 1:
                rest = [parcel for parcel in parcels if not any(parcel is other for other in settled)]
                for part in chunks(rest, len(rest) if settled else (len(rest) + 1) // 2):
                    yield from self._isolating(form, part)
        except ServerError as error:
            self._doubtful += len(parcels) == 1 and not parcels[0].was_held
            if error.status not in _DOUBTFUL or self._doubtful > _MAX_DOUBTFUL:
                raise
            if len(parcels) == 1:
                yield Receipt(parcels[0], "held", f"{error}; see the server's log for the cause", server_fault=True)
            else:
                for part in chunks(parcels, (len(parcels) + 1) // 2):
                    yield from self._isolating(form, part, retry=False)

    def _import(self, form: str, parcels: list[Parcel]) -> list[Receipt]:
        """An import would bring a deleted record back, so look again at the last moment."""
        status = f"{form}_complete"
        fields = [name for name in parcels[0].payload if name not in KEY_COLUMNS]
        records = list(dict.fromkeys(self._key(parcel.payload)[0] for parcel in parcels))
        current = {self._key(row): row for row in self._client.export([*fields, status], records)}
        receipts, rows, clears = [], [], False
        for parcel in parcels:
            row = current.get(self._key(parcel.payload), {})
            response = parcel.delivery.response
            if response and response.row and row.get(status) == response.row[status]:
                receipts.append(_written(parcel))
                rows += [] if parcel.payload.items() <= row.items() else [parcel.payload]
                clears = clears or any(row.get(name) and not value for name, value in parcel.payload.items())
            else:
                receipts.append(Receipt(parcel, "held", _GONE))
        if rows:
            self._client.import_once(rows, with_blanks=clears)
        return receipts

    def _key(self, row: Mapping[str, str]) -> tuple[str, ...]:
        return tuple(row.get(name, "") for name in (self._client.dictionary.record_id, *KEY_COLUMNS))


def _written(parcel: Parcel) -> Receipt:
    return Receipt(parcel, "updated" if parcel.content else "retracted")


def _why_refused(lines: list[list[str]], row: Record) -> str:
    if any("locked" in cell for line in lines for cell in line):
        return "the form is locked in REDCap; unlock it, and the next run writes the scores"
    fields = sorted({line[1] for line in lines if len(line) > 1 and line[1] in row})
    return f"REDCap refused {', '.join(fields) or 'the scores'}; check the field's validation and the form's events"
