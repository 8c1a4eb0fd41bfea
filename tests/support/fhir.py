"""A FHIR server in memory: quick enough for property tests, and with a clock and faults that a test controls."""

import itertools
import json
import re
from urllib.parse import parse_qsl, urlencode

from tests.support.loopback import Loopback, Reply


def outcome(text, code="processing"):
    return {"resourceType": "OperationOutcome", "issue": [{"severity": "error", "code": code, "diagnostics": text}]}


def _split(text, separator):
    return re.findall(rf"(?:\\.|[^\\{separator}])+", text)


def _values(resource, name):
    """What a search parameter is matched against, as (system, code) pairs."""
    if name == "_id":
        return [(None, resource["id"])]
    if name == "url":
        return [(None, resource["url"])]
    if name == "target":
        return [(None, target["reference"]) for target in resource["target"]]
    found = {
        "identifier": resource.get("identifier", []),
        "_tag": resource["meta"].get("tag", []),
        "code": resource["code"].get("coding", []) if isinstance(resource.get("code"), dict) else [],
    }[name]
    return [
        (each.get("system"), each.get("value", each.get("code")))
        for each in ([found] if isinstance(found, dict) else found)
    ]


class Fhir(Loopback):
    prefix = "/fhir"

    def __init__(self, **more):
        super().__init__(**more)
        self.resources, self.writes, self._ids = {}, 0, itertools.count(1)
        self._by_identifier = {}
        self.page_size, self.sorts, self.link_base = 1000, True, None
        self.searchable = ("Observation", "QuestionnaireResponse", "Patient")

    def put(self, resource, stamp=None):
        with self.lock:
            key = resource["resourceType"], resource.get("id") or f"s{next(self._ids)}"
            version = int(self.resources.get(key, {}).get("meta", {}).get("versionId", 0)) + 1
            meta = {
                "versionId": str(version),
                "lastUpdated": (stamp or self.clock.now()).isoformat(timespec="milliseconds"),
            }
            self.resources[key] = resource | {"id": key[1], "meta": resource.get("meta", {}) | meta}
            for _, value in _values(self.resources[key], "identifier"):
                self._by_identifier.setdefault(value, set()).add(key)
            return self.resources[key]

    def all(self, kind):
        return [resource for (its_kind, _), resource in self.resources.items() if its_kind == kind]

    def handle(self, request):
        kind = request.path.removeprefix(self.prefix).strip("/")
        if request.method == "POST":
            return self._transact(request.json["entry"])
        if kind == "metadata":
            listed = [
                {"type": kind, "searchParam": [{"name": "identifier"}], "updateCreate": True}
                for kind in self.searchable
            ]
            rest = {"mode": "server", "resource": listed, "interaction": [{"code": "transaction"}]}
            return Reply(body={"resourceType": "CapabilityStatement", "rest": [rest]})
        if "/" in kind:
            found = self.resources.get(tuple(kind.split("/")))
            return Reply(body=found) if found else Reply(404, outcome("no such resource", "not-found"))
        query = request.query
        try:
            found = self._search(kind, query)
        except KeyError:
            return Reply(400, outcome("unknown parameter", "not-supported"))
        start, size = int(query.get("_offset", 0)), min(int(query.get("_count", 20)), self.page_size)
        bundle = {
            "resourceType": "Bundle",
            "type": "searchset",
            "entry": [{"resource": r} for r in found[start : start + size]],
        }
        if start + size < len(found):
            base = f"{self.url}/" if self.link_base is None else self.link_base
            bundle["link"] = [
                {"relation": "next", "url": f"{base}{kind}?{urlencode(query | {'_offset': start + size})}"}
            ]
        return Reply(body=bundle)

    def _candidates(self, kind, query):
        """Narrowed by an index where there is one, for the benchmarks' sake."""
        values = [
            re.sub(r"\\(.)", r"\1", _split(one, "|")[-1])
            for one in _split(query.get("identifier", query.get("_id", "")), ",")
        ]
        keys = {key for value in values for key in ((kind, value), *self._by_identifier.get(value, ()))}
        return (
            [self.resources[key] for key in sorted(keys) if key[0] == kind and key in self.resources]
            if values
            else self.all(kind)
        )

    def _search(self, kind, query):
        found = self._candidates(kind, query)
        for name, text in query.items():
            if name == "_lastUpdated":
                found = [r for r in found if r["meta"]["lastUpdated"] >= text.removeprefix("ge")]
            elif name not in ("_count", "_offset", "_sort", "_elements"):
                wanted = {
                    tuple(re.sub(r"\\(.)", r"\1", part) for part in _split(one, "|")) for one in _split(text, ",")
                }
                found = [r for r in found if any(pair in wanted or pair[1:] in wanted for pair in _values(r, name))]
        return sorted(found, key=lambda r: r["meta"]["lastUpdated"]) if "_sort" in query and self.sorts else found

    def _transact(self, entries):
        text, ids = json.dumps([entry["resource"] for entry in entries]), []
        for entry in entries:
            assert entry["request"]["method"] == "PUT"
            path, _, criteria = entry["request"]["url"].partition("?")
            matches = self._search(path, dict(parse_qsl(criteria))) if criteria else [{"id": path.split("/")[1]}]
            if len(matches) > 1:
                return Reply(412, outcome("several matches", "multiple-matches"))
            ids.append(matches[0]["id"] if matches else f"s{next(self._ids)}")
            if criteria:
                text = text.replace(entry["fullUrl"], f"{path}/{ids[-1]}")
        for resource, chosen in zip(json.loads(text), ids, strict=True):
            self.put(resource | {"id": chosen})
        self.writes += len(entries)
        replies = [{"response": {"status": "200 OK"}}] * len(entries)
        return Reply(body={"resourceType": "Bundle", "type": "transaction-response", "entry": replies})
