"""A small FHIR REST client. Its errors never hold a query, a body, or the server's own words."""

import re
from collections.abc import Container, Iterable, Iterator, Sequence
from datetime import UTC, datetime
from functools import cached_property
from urllib.parse import quote, urlencode, urljoin, urlsplit

import orjson
import requests

from promsync.errors import ServerError
from promsync.fhir.auth import Credentials, with_header
from promsync.instruments.extensions import Json
from promsync.transport import TransientError, Transport, address, origin, retry_after, server_time, status_error

Query = Sequence[tuple[str, str]]
_JSON = "application/fhir+json"
# Some web servers refuse a query longer than 2,048 characters.
_LONGEST_VALUES = 1800
_ISSUE_CODES = (
    "invalid structure required value invariant security login expired forbidden processing not-supported duplicate "
    "multiple-matches not-found deleted too-long code-invalid extension too-costly business-rule conflict "
    "lock-error no-store exception timeout throttled"
)


def escape(value: str) -> str:
    """Keep a value from being read as a list, or as system|value."""
    return re.sub(r"([\\,|$])", r"\\\1", value)


def token(system: str, value: str) -> str:
    return f"{escape(system)}|{escape(value)}"


class FhirClient:
    def __init__(self, base: str, transport: Transport, credentials: Credentials | None = None) -> None:
        self.base, self.who = base.rstrip("/"), f"the FHIR server at {address(base)}"
        self.time = datetime.now(UTC)
        """The server's clock at its latest reply."""
        self.transport, self._credentials = transport, credentials
        self._session = requests.Session()

    def close(self) -> None:
        self._session.close()

    @cached_property
    def capabilities(self) -> Json | None:
        """The server part of its CapabilityStatement, or None if it publishes none."""
        try:
            # Medplum's router takes "metadata" for a type, and answers with an empty search.
            statement = self._get(f"{self.base}/metadata", "CapabilityStatement", "Bundle")
        except ServerError as error:
            if error.status in (400, 404, 405, 501):
                return None
            raise
        return next((rest for rest in statement.get("rest", ()) if rest.get("mode") != "client"), None)

    def capability(self, kind: str) -> Json | None:
        return next((r for r in (self.capabilities or {}).get("resource", ()) if r.get("type") == kind), None)

    def pages(self, kind: str, query: Query) -> Iterator[list[Json]]:
        url: str | None = f"{self.base}/{kind}?{urlencode(query, quote_via=quote)}"
        visited = set()
        while url:
            visited.add(url)
            bundle = self._get(url, "Bundle")
            resources = (entry.get("resource") or {} for entry in bundle.get("entry", ()))
            yield [resource for resource in resources if resource.get("resourceType") == kind and "id" in resource]
            link = next((link.get("url") for link in bundle.get("link", ()) if link.get("relation") == "next"), None)
            url = link and self._rebase(link, url, kind)
            if url in visited:
                raise ServerError(f"{self.who} sent next links that go round in a circle")

    def search(self, kind: str, query: Query) -> Iterator[Json]:
        return (resource for page in self.pages(kind, query) for resource in page)

    def search_any(self, kind: str, parameter: str, values: Iterable[str], also: Query = ()) -> Iterator[Json]:
        """Whatever matches one of the (escaped) values, in as few requests as a URL allows."""
        groups: list[list[str]] = []
        length = _LONGEST_VALUES
        for value in dict.fromkeys(values):
            size = len(quote(value, safe="")) + 3
            if length + size > _LONGEST_VALUES:
                groups.append([])
                length = 0
            groups[-1].append(value)
            length += size
        for group in groups:
            yield from self.search(kind, [*also, (parameter, ",".join(group)), ("_count", "200")])

    def fetch(self, kind: str, ids: Sequence[str], also: Query = (), *, expected: Container[str]) -> list[Json]:
        """In the order given. A search may lag behind, so each `expected` id that it leaves out is read by itself."""
        found = {r["id"]: r for r in self.search_any(kind, "_id", map(escape, ids), also)}
        resources = (found.get(name) or (self._read(kind, name) if name in expected else None) for name in ids)
        return list(filter(None, resources))

    def _read(self, kind: str, name: str) -> Json | None:
        """None if it is deleted, or no longer ours to see."""
        try:
            return self._get(f"{self.base}/{kind}/{quote(name, safe='')}", kind)
        except ServerError as error:
            if error.status in (403, 404, 410):
                return None
            raise

    def transact(self, entries: Sequence[Json], *, retry: bool = True) -> None:
        """Safe to repeat, as long as every entry is a PUT."""
        body = orjson.dumps({"resourceType": "Bundle", "type": "transaction", "entry": entries})

        def attempt() -> None:
            outcomes = [entry.get("response", {}) for entry in self._send(self.base, ["Bundle"], body).get("entry", ())]
            for outcome in outcomes:
                status = str(outcome.get("status"))[:3]
                if not status.startswith("2"):
                    raise status_error(
                        self.who, int(status) if status.isdecimal() else 502, _issues(outcome.get("outcome"))
                    )
            if len(outcomes) != len(entries):
                raise TransientError(f"{self.who} did not confirm every entry of a transaction")

        self.transport.call(self.who, attempt, retry=retry)

    def _get(self, url: str, *expected: str) -> Json:
        return self.transport.call(self.who, lambda: self._send(url, expected))

    def _send(self, url: str, expected: Sequence[str], body: bytes | None = None) -> Json:
        # Strict, so that a search parameter which the server does not know is an error rather than ignored.
        headers = {"Accept": _JSON, "Cache-Control": "no-cache", "Prefer": "handling=strict"}
        if body:
            headers |= {"Content-Type": _JSON, "Prefer": "return=minimal"}
        for last_try in (False, True):
            reply = self._session.request(
                "POST" if body else "GET",
                url,
                data=body,
                headers=headers,
                auth=with_header(self._credentials.header() if self._credentials else None),
                verify=self.transport.verify,
                **self.transport.arguments,
            )
            if last_try or reply.status_code != 401 or not (self._credentials and self._credentials.forget()):
                break
        self.time = server_time(reply)
        try:
            resource = orjson.loads(reply.content)
        except orjson.JSONDecodeError:
            resource = None
        if not 200 <= reply.status_code < 300:
            detail = "" if reply.status_code in (401, 403, 404) else _issues(resource)
            raise status_error(self.who, reply.status_code, detail, retry_after(reply))
        if not isinstance(resource, dict) or resource.get("resourceType") not in expected:
            raise TransientError(f"{self.who} did not send a {expected[0]}; check the url")
        for part in (resource.get("entry", []), resource.get("link", [])):
            if not isinstance(part, list) or not all(isinstance(each, dict) for each in part):
                raise TransientError(f"{self.who} sent a malformed Bundle")
        return resource

    def _rebase(self, link: str, current: str, kind: str) -> str:
        """Behind a proxy a next link may name an inner host. Only its query is trusted, never its origin."""
        link = urljoin(current, link) if "://" not in link.partition("?")[0] else link
        address_part, mark, query = link.partition("?")
        path = "/" + address_part.partition("://")[2].partition("/")[2]
        base = urlsplit(self.base)
        if origin(link) == origin(self.base) and f"{path}/".startswith(f"{base.path}/"):
            return link
        _, found, rest = path.partition(f"/{kind}")
        # HAPI's pages are at its base, however long the inner path to that is.
        if not found and "_getpages=" not in query and base.path and path.startswith(f"{base.path}/"):
            rest = path.removeprefix(base.path)
        return f"{self.base}{found}{rest}{mark}{query}"


def _issues(outcome: object) -> str:
    """Only the standard codes of an OperationOutcome: its text may repeat what we sent."""
    issues = outcome.get("issue") if isinstance(outcome, dict) else None
    given = [issue.get("code") for issue in issues if isinstance(issue, dict)] if isinstance(issues, list) else []
    return ", ".join(code for code in _ISSUE_CODES.split() if code in given)
