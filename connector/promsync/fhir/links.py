"""What a score points at: its patient, encounter, performer and response."""

import re
from typing import Any

from promsync.fhir.identity import short_hash
from promsync.instruments.extensions import BASE, Json
from promsync.scoring.values import Response

_RELATIVE = re.compile(r"[A-Z][A-Za-z]+/[A-Za-z0-9.\-]{1,64}(/_history/[\w.\-]+)?")
_PERFORMERS = ("Patient", "Practitioner", "PractitionerRole", "RelatedPerson")


def by_identifier(system: str, value: str) -> Json:
    return {"type": "Patient", "identifier": {"system": system, "value": value}}


def record_subject(source_id: str, record: str) -> Json:
    """For output that goes to no chart: a REDCap record stands for its patient."""
    return by_identifier(f"{BASE}/sid/record/{short_hash(source_id)}", record)


def own_links(response: Response, home: str | None = None, *, cite: bool) -> Json:
    """A QuestionnaireResponse's own references. With `cite`, scores derive from it rather than from a copy.

    `home` is its server, given when the scores go elsewhere: there, Patient/12 would be someone else.
    """
    resource = response.resource or {}
    links: Json = {}
    for name in ("subject", "encounter"):
        if name in resource and (reference := _reference(resource[name], home)):
            links[name] = reference
    for name in ("source", "author"):  # US Core wants who answered, before who recorded it.
        if name in resource and (reference := _reference(resource[name], home)) and _may_perform(reference):
            links["performer"] = [reference]
            break
    if cite and isinstance(resource.get("id"), str):
        links["derivedFrom"] = [{"reference": f"{home + '/' if home else ''}QuestionnaireResponse/{resource['id']}"}]
    return links


def _reference(given: Any, home: str | None) -> Json | None:
    if not isinstance(given, dict):
        return None
    if isinstance(target := given.get("reference"), str) and target:
        if target.startswith("#"):  # It means something only inside the response.
            return None
        return {"reference": f"{home}/{target}" if home and _RELATIVE.fullmatch(target) else target}
    identifier = given.get("identifier")
    if isinstance(identifier, dict) and isinstance(identifier.get("value"), str):
        kept = {key: identifier[key] for key in ("system", "value") if isinstance(identifier.get(key), str)}
        return {"identifier": kept, **({"type": given["type"]} if isinstance(given.get("type"), str) else {})}
    return None


def _may_perform(reference: Json) -> bool:
    kinds = reference.get("reference", "").split("/")[:-1] or [reference.get("type", "Patient")]
    return any(kind in _PERFORMERS for kind in kinds)
