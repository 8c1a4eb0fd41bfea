"""The REDCap API through PyCap, with the checks that PyCap leaves out."""

import csv
import re
import threading
from collections import defaultdict, deque
from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import cached_property
from time import monotonic
from typing import Any, TypeVar

import requests
from redcap.project import Project

from promsync.errors import InputError, ServerError
from promsync.redcap.dictionary import Dictionary, parse_choices
from promsync.transport import TransientError, Transport, address, origin, retry_after, server_time, status_error

_T = TypeVar("_T")
Record = dict[str, str]

# REDCap bans an address that passes its limit, so all jobs in this process share one count for each server.
_sent: defaultdict[object, deque[float]] = defaultdict(deque)
_sent_lock = threading.Lock()


class RefusedError(ServerError):
    """HTTP 400. `lines` repeats submitted values: match on it, and never show it."""

    def __init__(self, who: str, text: str) -> None:
        self.lacks_rights = "privileges" in text
        remedy = "give the token's user the API rights" if self.lacks_rights else "see the project's logging page"
        super().__init__(f"{who} refused the request (HTTP 400); {remedy}", 400)
        try:
            self.lines = list(csv.reader(text.splitlines()))
        except csv.Error:
            self.lines = []


class RedcapClient:
    """For one run only: it keeps the project's settings once it has read them."""

    def __init__(self, url: str, token: str, transport: Transport, requests_per_minute: int) -> None:
        if not re.fullmatch(r"[0-9A-Za-z]{32}", token):  # PyCap's own check would print the token.
            raise InputError("the REDCap token must be 32 letters and digits; copy it again from the API page")
        self.url, self.transport, self.who = url, transport, f"REDCap at {address(url)}"
        self.time = datetime.now(UTC)
        """The server's clock at its latest reply."""
        self._per_minute = requests_per_minute
        self._project = Project(url, token, transport.verify, hooks={"response": self._inspect}, **transport.arguments)

    @cached_property
    def info(self) -> dict[str, Any]:
        def attempt() -> dict[str, Any]:
            info: Any = self._send(self._project.export_project_info)
            if not isinstance(info, dict) or "project_id" not in info:
                raise TransientError(f"{self.who} sent no project information")
            return info

        return self.transport.call(self.who, attempt)

    @cached_property
    def dictionary(self) -> Dictionary:
        # PyCap keeps this property, which saves it a request of its own before the first export.
        return Dictionary(self._rows(lambda: self._project.metadata), f"the dictionary of {self.who}")

    @cached_property
    def missing_codes(self) -> list[str]:
        return list(parse_choices(self.info.get("missing_data_codes") or ""))

    @cached_property
    def events_by_form(self) -> dict[str, set[str]]:
        events: dict[str, set[str]] = defaultdict(set)
        if str(self.info.get("is_longitudinal")) == "1":
            for row in self._rows(self._project.export_instrument_event_mappings):
                events[row["form"]].add(row["unique_event_name"])
        return events

    @cached_property
    def repeating_forms(self) -> set[str]:
        if str(self.info.get("has_repeating_instruments_or_events")) == "0":
            return set()
        try:
            return {row["form_name"] for row in self._rows(self._project.export_repeating_instruments_events)}
        except RefusedError:  # Old servers do not say whether anything repeats, and refuse when nothing does.
            return set()

    def newest_log_time(self) -> datetime | None:
        """In the server's own zone. Needs the Logging right."""
        since = datetime.fromordinal(self.time.toordinal() - 1)
        entries = self._rows(lambda: self._project.export_logging(log_type="export", begin_time=since))
        return max((datetime.fromisoformat(entry["timestamp"]) for entry in entries), default=None)

    def export(
        self,
        fields: Sequence[str],
        records: Sequence[str] | None = None,
        window: tuple[datetime, datetime] | None = None,
    ) -> list[Record]:
        if records is not None and not records:
            return []  # PyCap would export every record.
        begin, end = window or (None, None)
        return self._rows(
            lambda: self._project.export_records(
                records=list(records or ()),
                fields=list(fields),
                export_survey_fields=True,
                date_begin=begin,
                date_end=end,
            )
        )

    def import_once(self, rows: list[Record], *, with_blanks: bool = False) -> None:
        """Never retried here: before each try, the caller must see that the records still exist."""
        reply: Any = self._send(
            lambda: self._project.import_records(rows, overwrite="overwrite" if with_blanks else "normal")
        )
        records = {row[self.dictionary.record_id] for row in rows}
        if not isinstance(reply, dict) or str(reply.get("count")) != str(len(records)):
            raise TransientError(f"{self.who} did not confirm the import")

    def _rows(self, request: Callable[[], Any]) -> list[Record]:
        def attempt() -> list[Record]:
            rows = self._send(request)
            if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
                raise TransientError(f"{self.who} sent something other than a list of rows")
            return [{name: "" if value is None else str(value) for name, value in row.items()} for row in rows]

        return self.transport.call(self.who, attempt)

    def _send(self, request: Callable[[], _T]) -> _T:
        while True:
            with _sent_lock:
                now, recent = monotonic(), _sent[origin(self.url)]
                while recent and recent[0] <= now - 60:
                    recent.popleft()
                if len(recent) < self._per_minute:
                    recent.append(now)
                    break
                wait = recent[0] + 60 - now
            self.transport.pause(wait)
        try:
            return request()
        except requests.JSONDecodeError:
            raise TransientError(f"{self.who} sent an empty or broken reply") from None

    def _inspect(self, reply: requests.Response, **_: Any) -> None:
        """PyCap never looks at the status, and REDCap can fail with a 200."""
        self.time = server_time(reply)
        if reply.status_code == 400:
            raise RefusedError(self.who, _error_text(reply))
        if reply.status_code != 200:
            raise status_error(self.who, reply.status_code, wait=retry_after(reply))
        start = reply.content[:200].lstrip()
        if not start.startswith((b"[", b"{")):
            raise TransientError(
                f"{self.who} sent {'a web page or text' if start else 'nothing'} in place of data; check the url"
            )
        if start.startswith(b"{") and _error_text(reply):
            raise TransientError(f"{self.who} reported an error with HTTP 200")
        if "content=metadata" in str(reply.request.body) and not start.strip(b"[] \r\n"):
            raise TransientError(f"{self.who} sent an empty dictionary")


def _error_text(reply: requests.Response) -> str:
    try:
        return str(reply.json().get("error", ""))
    except (ValueError, AttributeError):
        return ""
