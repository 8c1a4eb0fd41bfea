"""Put Questionnaires and the score CodeSystem on a server. Doing it again changes nothing."""

from collections.abc import Iterable, Iterator, Sequence
from uuid import NAMESPACE_URL, uuid5

from promsync.errors import InputError, ServerError
from promsync.fhir.client import FhirClient, escape
from promsync.fhir.codes import code_system, score_system
from promsync.instruments.calculated import with_expressions
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Plan
from promsync.transport import address


def publish(client: FhirClient, plans: Sequence[Plan], base: str) -> Iterator[tuple[str, str]]:
    """Yields each canonical URL with what happened to it."""
    if nameless := [plan.name for plan in plans if not plan.url]:
        raise InputError(f"{nameless[0]} has no url, so no response could name it; add one to the Questionnaire")
    for plan in plans:
        held = _find(client, "Questionnaire", plan.url or "", plan.version)
        yield plan.canonical or "", _put(client, with_expressions(plan), held)
    held = _find(client, "CodeSystem", score_system(base), None)
    yield score_system(base), _put(client, code_system(plans, base, (held or {}).get("concept", ())), held)


def refuse_rivals(planned: Iterable[tuple[str, Plan]]) -> None:
    """Takes each server's URL with a plan that is to go there."""
    forms: dict[tuple[str, str | None], Json] = {}
    for url, plan in planned:
        if forms.setdefault((address(url), plan.canonical), plan.questionnaire) != plan.questionnaire:
            raise InputError(f"two different forms would both be {plan.canonical}; give each its own overlay.version")


def _our_id(url: str, version: str | None) -> str:
    return str(uuid5(NAMESPACE_URL, f"{url}|{version}"))


def _find(client: FhirClient, kind: str, url: str, version: str | None) -> Json | None:
    try:
        found = list(client.search(kind, [("url", escape(url))]))
    except ServerError as error:
        if error.status != 400:
            raise
        found = list(client.search(kind, [("_id", _our_id(url, version))]))
    return next((r for r in found if (r.get("url"), r.get("version")) == (url, version)), None)


def _put(client: FhirClient, resource: Json, held: Json | None) -> str:
    kind = resource["resourceType"]
    content = {key: value for key, value in resource.items() if key not in ("id", "meta", "text")}
    if held and content == {key: value for key, value in held.items() if key not in ("id", "meta", "text")}:
        return "unchanged"
    chosen = held["id"] if held else _our_id(resource["url"], resource.get("version"))
    try:
        client.transact(
            [{"resource": {**content, "id": chosen}, "request": {"method": "PUT", "url": f"{kind}/{chosen}"}}]
        )
    except ServerError as error:
        if held or error.status not in (400, 403, 404, 405, 422):
            raise
        # The server chooses its own ids. A create is not safe to repeat, so it gets one try.
        client.transact([{"resource": content, "request": {"method": "POST", "url": kind}}], retry=False)
    return "updated" if held else "created"
