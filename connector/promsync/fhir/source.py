"""Read QuestionnaireResponses from a server: first which ones changed, then those by id."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from datetime import datetime, timedelta

from promsync.errors import InvalidResponseError, ServerError
from promsync.exchange import Batch, chunks
from promsync.fhir.client import FhirClient, Query, escape
from promsync.fhir.identity import identifier_of
from promsync.fhir.responses import ResponseReader, identifier_value
from promsync.fhir.stored import local
from promsync.instruments.extensions import Json
from promsync.scoring.values import Response
from promsync.transport import address

_KIND = "QuestionnaireResponse"
_MAX_PASSES = 6
_MAX_RESTARTS = 3


class FhirSource:
    read_everything = False
    private_records = False
    settings = ""

    def __init__(
        self,
        client: FhirClient,
        reader: ResponseReader,
        *,
        overlap: timedelta,
        page_size: int,
        search: Query,
        patient_system: str | None,
        source_id: str | None,
    ) -> None:
        self.client, self._reader, self._overlap, self._patient_system = (client, reader, overlap, patient_system)
        self._search = search
        self._query = [*search, ("_count", str(page_size))]
        self.id, self.cursor = source_id or f"fhir:{address(client.base)}", ""
        self._sorted = self._trimmed = True

    def open(self) -> None:
        """Nothing to learn first: the responses say what they are."""

    def read(self, cursor: str | None, retry: Collection[str]) -> Iterator[Batch]:
        self.cursor = ""
        since = datetime.fromisoformat(cursor) - self._overlap if cursor else None
        ours, others = self._list(since)
        if since and since > self.client.time:  # The server's clock was set back, so no window can be trusted.
            ours, others = self._list(None)
        if cursor:  # One of these may have been ours before an edit.
            yield Batch([], [record for record in others if record not in ours and record not in retry])
        yield from self._batches([*ours, *(record for record in retry if record not in ours)], ours)

    def reread(self, records: Sequence[str]) -> Iterator[Batch]:
        return self._batches(records, ())

    def _batches(self, records: Sequence[str], listed: Collection[str]) -> Iterator[Batch]:
        for chunk in chunks(records, 100):
            # Only a read shows that one is gone. But a read ignores our filter.
            found = self.client.fetch(_KIND, chunk, self._search, expected=listed if self._search else chunk)
            # A copy that we wrote ourselves was scored at its own source.
            resources = [resource for resource in found if not identifier_of(resource)]
            responses = [response for r in resources if (response := self._reader.read(r, r["id"]))]
            if self._patient_system:
                self._identify(responses, self._patient_system)
            yield Batch(responses, chunk, len(records))

    def _list(self, since: datetime | None) -> tuple[dict[str, None], set[str]]:
        """An edit during paging shifts the rest, and one of them is skipped. So list until nothing has moved."""
        ours: dict[str, None] = {}
        others: set[str] = set()
        before: set[int] | None = None
        for attempt in range(_MAX_PASSES):
            versions, pages, known = set(), 0, len(ours) + len(others)
            for page in self._pages(since):
                pages += 1
                for resource in page:
                    meta = resource.get("meta", {})
                    versions.add(hash((resource["id"], meta.get("versionId"), meta.get("lastUpdated"))))
                    if self._may_be_ours(resource):
                        ours[resource["id"]] = None
                    else:
                        others.add(resource["id"])
            # A busy server never holds still; there, settle for a later pass that brings nothing new.
            if (
                pages == 1
                or (before is not None and before <= versions)
                or (attempt >= 2 and known == len(ours) + len(others))
            ):
                return ours, others
            before = versions
        raise ServerError(f"the responses on {self.client.who} kept moving between pages; raise page_size")

    def _may_be_ours(self, resource: Json) -> bool:
        with suppress(InvalidResponseError):
            return self._reader.match(resource.get("questionnaire")) is not None
        return True

    def _pages(self, since: datetime | None) -> Iterator[list[Json]]:
        """One pass. When the server forgets the search, start a new one from the last time seen."""
        restarts = 0
        while True:
            query = [*self._query, *([("_sort", "_lastUpdated")] if self._sorted else [])]
            query += [("_elements", "questionnaire,status,meta")] if self._trimmed else []
            query += [("_lastUpdated", f"ge{since.isoformat()}")] if since else []
            latest, started = since, False
            try:
                for page in self.client.pages(_KIND, query):
                    started, self.cursor = True, self.cursor or self.client.time.isoformat()
                    for stamp in map(_last_updated, page):
                        self._sorted = self._sorted and stamp is not None and (latest is None or stamp >= latest)
                        latest = stamp
                    yield page
                return
            except ServerError as error:
                if not started and error.status == 400 and (self._sorted or self._trimmed):
                    # Neither is required of a server, and neither is needed.
                    self._sorted, self._trimmed = False, self._sorted and self._trimmed
                    continue
                advanced = self._sorted and latest != since
                restarts = 0 if advanced else restarts + 1
                if not started or error.status not in (400, 404, 410) or restarts > _MAX_RESTARTS:
                    raise
                since = latest if advanced else since

    def _identify(self, responses: list[Response], system: str) -> None:
        """Read each subject's identifier here, to find the same person on another server."""
        subjects = [(response.resource or {}).get("subject") or {} for response in responses]
        targets = [local(str(subject.get("reference", "")), self.client.base) for subject in subjects]
        ids = [escape(target.removeprefix("Patient/")) for target in targets if target.startswith("Patient/")]
        patients = {f"Patient/{patient['id']}": patient for patient in self.client.search_any("Patient", "_id", ids)}
        for response, subject, target in zip(responses, subjects, targets, strict=True):
            identifiers = patients.get(target, {}).get("identifier", ()) if target else [subject.get("identifier")]
            response.patient_id, response.patient_problem = identifier_value(identifiers, system)


def _last_updated(resource: Json) -> datetime | None:
    try:
        stamp = datetime.fromisoformat(resource["meta"]["lastUpdated"])
    except (KeyError, TypeError, ValueError):
        return None
    return stamp if stamp.tzinfo else None
