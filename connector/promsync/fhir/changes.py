"""The transaction entries that turn what a server holds for one response into what it should hold."""

from collections.abc import Callable
from datetime import datetime
from typing import Any
from urllib.parse import quote

from promsync.exchange import Action
from promsync.fhir.client import token
from promsync.fhir.identity import IDENTIFIER_SYSTEM, JOB_TAG_SYSTEM, identifier_of, job_codes, tags_of
from promsync.fhir.resources import retracted
from promsync.fhir.stored import Stored, local
from promsync.instruments.extensions import Json

_VOID = "entered-in-error"
_SETTLED = ("final", "completed", "amended", "corrected")
# Elements that we write only sometimes. One left over on the server is a difference.
_OPTIONAL = {"subject", "encounter", "performer", "effectiveDateTime", "note", "hasMember", "component"}
_OPTIONAL |= {"interpretation", "dataAbsentReason", "authored", "source", "item"}
_UNCOMPARED = ("id", "meta", "status", "recorded", "agent")


def plan_changes(wanted: list[Json], held: list[Json], server: Stored, base: str) -> tuple[Action, list[Json]]:
    """With nothing wanted, everything held is voided. Nothing is ever deleted."""
    current: dict[str | None, Json] = {}
    for resource in sorted(held, key=lambda resource: (resource.get("status") == _VOID, resource["id"])):
        current.setdefault(identifier_of(resource), resource)
    pairs = [(resource, current.get(identifier_of(resource))) for resource in wanted]
    places = {f"{new['resourceType']}/{new['id']}": _place(new, old, server) for new, old in pairs}
    pairs = [(_map_references(new, lambda target: places.get(target, target)), old) for new, old in pairs]
    kept = [old for _, old in pairs]
    # Duplicates that a racing server made are among these.
    extra = [r for r in held if r not in kept and r.get("status") != _VOID and r["resourceType"] != "Provenance"]
    entries = [_update(_without_version(retracted(resource)), resource, server, base) for resource in extra]
    differing = [(new, old) for new, old in pairs if old is None or not _same(new, old, base)]
    if any(new["resourceType"] != "Provenance" for new, _ in differing):
        # One edit amends the whole set, so that no reader finds it half corrected.
        was_settled = any(old and old.get("status") in (*_SETTLED, _VOID) for old in kept)
        differing = [(_amended(new) if was_settled else new, old) for new, old in pairs]
    elif pairs and (panel := pairs[0][1]) and _is_another_jobs(pairs[0][0], panel):
        # A panel belongs to the job that last met its response, which must be able to find it again.
        differing.append(({**pairs[0][0], "status": panel["status"]}, panel))
    entries[:0] = [_entry(new, old, server, base) for new, old in differing]
    if not entries:
        return "unchanged", []
    return ("retracted" if not wanted else "updated" if held else "created"), entries


def moves_patient(wanted: list[Json], held: list[Json], base: str) -> bool:
    subject = _normal(wanted[0].get("subject"), "subject", base)
    return any(_normal(each["subject"], "subject", base) != subject for each in held if "subject" in each)


def as_transaction(resources: list[Json]) -> Json:
    """A Bundle that someone else can post to their own server, more than once if need be."""
    places = {f"{resource['resourceType']}/{resource['id']}": f"urn:uuid:{resource['id']}" for resource in resources}
    entries = [_conditional_put(_map_references(r, lambda target: places.get(target, target))) for r in resources]
    return {"resourceType": "Bundle", "type": "transaction", "entry": entries}


def _is_another_jobs(new: Json, old: Json) -> bool:
    """Some servers keep every tag that was ever sent, and some keep none."""
    return bool(job_codes(old)) and job_codes(old).isdisjoint(job_codes(new))


def _place(new: Json, old: Json | None, server: Stored) -> str:
    kind = new["resourceType"]
    if old is None and server.is_conditional(kind):
        return f"urn:uuid:{new['id']}"
    return f"{kind}/{(old or new)['id']}"


def _entry(new: Json, old: Json | None, server: Stored, base: str) -> Json:
    kind = new["resourceType"]
    if old:  # Whichever way it was first written, its id is the surest way back to it.
        meta = _without_version(old).get("meta", {})
        ours = tags_of(new)
        tags = [*(tag for tag in tags_of(old) if tag.get("system") != JOB_TAG_SYSTEM and tag not in ours), *ours]
        meta = {**meta, "tag": tags} if tags else meta
        return _update({**new, "id": old["id"], **({"meta": meta} if meta else {})}, old, server, base)
    if not server.is_conditional(kind):
        return _put(new, base)
    return _conditional_put(new)


def _conditional_put(new: Json) -> Json:
    kind = new["resourceType"]
    criterion = quote(token(IDENTIFIER_SYSTEM, identifier_of(new) or ""), safe=":/|")
    return {
        "fullUrl": f"urn:uuid:{new['id']}",
        "resource": {key: value for key, value in new.items() if key != "id"},
        "request": {"method": "PUT", "url": f"{kind}?{'_tag' if kind == 'Provenance' else 'identifier'}={criterion}"},
    }


def _update(new: Json, old: Json, server: Stored, base: str) -> Json:
    entry = _put(new, base)
    # Only where it is demanded: with a version, a transaction cannot be repeated after a lost reply.
    if server.needs_version(new["resourceType"]) and (version := old.get("meta", {}).get("versionId")):
        entry["request"]["ifMatch"] = f'W/"{version}"'
    return entry


def _put(resource: Json, base: str) -> Json:
    path = f"{resource['resourceType']}/{resource['id']}"
    return {"fullUrl": f"{base}/{path}", "resource": resource, "request": {"method": "PUT", "url": path}}


def _without_version(resource: Json) -> Json:
    """Labels that others put on the resource stay."""
    meta = {key: value for key, value in resource.get("meta", {}).items() if key in ("tag", "security", "profile")}
    return {key: value for key, value in {**resource, "meta": meta}.items() if value != {}}


def _amended(resource: Json) -> Json:
    return {**resource, "status": "amended"} if resource.get("status") in _SETTLED else resource


def _map_references(value: Any, change: Callable[[str], str]) -> Any:
    if isinstance(value, list):
        return [_map_references(each, change) for each in value]
    if not isinstance(value, dict):
        return value
    return {key: change(each) if key == "reference" else _map_references(each, change) for key, each in value.items()}


def _same(new: Json, old: Json, base: str) -> bool:
    statuses = (new.get("status"), old.get("status"))
    if statuses[0] != statuses[1] and not (statuses[0] in ("final", "completed") and statuses[1] in _SETTLED):
        return False
    keys = {*new, *(key for key in old if key in _OPTIONAL or key.startswith("value"))}.difference(_UNCOMPARED)
    return all(_normal(new.get(key), key, base) == _normal(old.get(key), key, base) for key in keys)


def _normal(value: Any, key: str, base: str) -> Any:
    """Without what servers change on the way in."""
    if isinstance(value, list):
        return [_normal(each, key, base) for each in value]
    if isinstance(value, dict):
        if "reference" in value:
            return local(value["reference"], base)
        return {name: _normal(each, name, base) for name, each in value.items()}
    if key in ("effectiveDateTime", "authored") and isinstance(value, str) and "T" in value:
        return datetime.fromisoformat(value)
    return value
