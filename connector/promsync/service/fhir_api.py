"""The service's FHIR face: `$extract`, its Questionnaires, and its CapabilityStatement. It stores nothing."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import Any
from uuid import uuid4

import orjson
from fastapi import APIRouter, HTTPException, Request, Response
from fastapi.concurrency import run_in_threadpool

from promsync.errors import InvalidResponseError
from promsync.exchange import response_key
from promsync.fhir.changes import as_transaction
from promsync.fhir.links import own_links
from promsync.fhir.resources import ResourceBuilder, ResourceOptions
from promsync.fhir.responses import ResponseReader
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Plan
from promsync.scoring.engine import score
from promsync.service.access import read_body
from promsync.version import __version__

_EXTRACT = "http://hl7.org/fhir/uv/sdc/OperationDefinition/QuestionnaireResponse-extract"
_ISSUE_CODES = {
    400: "structure",
    401: "login",
    403: "forbidden",
    404: "not-found",
    405: "not-supported",
    413: "too-long",
    422: "invalid",
}


def fhir_response(resource: Json, status: int = 200, headers: Mapping[str, str] | None = None) -> Response:
    return Response(orjson.dumps(resource), status, headers, "application/fhir+json")


def error_outcome(status: int, text: str) -> Json:
    return _outcome("error", _ISSUE_CODES.get(status, "exception"), [text])


def _one_of_each(plans: Sequence[Plan]) -> tuple[list[Plan], list[Plan]]:
    """The first job's copy of each version, with every job's aliases; and those of them whose copies score apart."""

    def rules(plan: Plan) -> object:
        return [(rule.name, rule.scale) for rule in plan.rules], [[o.weight for o in i.options] for i in plan.items]

    copies = defaultdict(list)
    for plan in plans:
        copies[plan.canonical or plan.name].append(plan)
    served = {
        replace(same[0], aliases=tuple(alias for plan in same for alias in plan.aliases)): same
        for same in copies.values()
    }
    return list(served), [plan for plan, same in served.items() if any(rules(each) != rules(plan) for each in same)]


def fhir_routes(plans: Sequence[Plan]) -> APIRouter:
    router = APIRouter(prefix="/fhir")
    distinct, disputed = _one_of_each(plans)
    reader, builder = (ResponseReader(distinct, strict=True), ResourceBuilder(ResourceOptions(copy_response=False)))
    questionnaires: dict[str, Json] = {}
    for plan in distinct:
        name = f"{plan.name}-{plan.version}" if plan.name in questionnaires else plan.name
        questionnaires[name] = {**plan.questionnaire, "id": name}

    def extract(body: bytes) -> Json:
        resource = _unwrap(body)
        response = reader.read(resource, str(resource.get("id") or uuid4()))
        assert response  # A strict reader passes nothing over.
        try:
            if response.plan in disputed:
                raise InvalidResponseError("the jobs score its form by different rules; give each an overlay.version")
            if (result := score(response)) is None:
                raise InvalidResponseError(
                    response.problem or f"it is {response.withdrawn}, and only a completed one is scored"
                )
            # Responses from different servers may share an id, so their subject is part of the key.
            links = own_links(response, cite=True)
            observations = builder.build(result, response_key(f"extract:{links.get('subject')}", response), links)
        except InvalidResponseError as error:
            raise HTTPException(422, f"The response cannot be scored: {error}.") from None
        parameters = [{"name": "return", "resource": as_transaction(observations)}]
        if result.warnings:
            parameters.append({"name": "issues", "resource": _outcome("warning", "informational", result.warnings)})
        return {"resourceType": "Parameters", "parameter": parameters}

    @router.post("/QuestionnaireResponse/$extract")
    async def extract_route(request: Request) -> Response:
        return fhir_response(await run_in_threadpool(extract, await read_body(request)))

    @router.get("/Questionnaire")
    def search(url: str = "", version: str = "") -> Response:
        url, _, pinned = url.partition("|")
        found = [
            q
            for q in questionnaires.values()
            if url in ("", q.get("url")) and (version or pinned) in ("", q.get("version"))
        ]
        entries = {"entry": [{"resource": each, "search": {"mode": "match"}} for each in found]} if found else {}
        return fhir_response({"resourceType": "Bundle", "type": "searchset", "total": len(found), **entries})

    @router.get("/Questionnaire/{name}")
    def read(name: str) -> Response:
        if name not in questionnaires:
            raise HTTPException(404, f"There is no such Questionnaire. There are: {', '.join(questionnaires)}.")
        return fhir_response(questionnaires[name])

    return router


def capability_statement() -> Json:
    searches = [{"name": "url", "type": "uri"}, {"name": "version", "type": "token"}]
    resources = [
        {"type": "Questionnaire", "interaction": [{"code": "read"}, {"code": "search-type"}], "searchParam": searches},
        {"type": "QuestionnaireResponse", "operation": [{"name": "extract", "definition": _EXTRACT}]},
    ]
    return {
        "resourceType": "CapabilityStatement",
        "status": "active",
        "date": datetime.now(UTC).date().isoformat(),
        "kind": "instance",
        "software": {"name": "promsync", "version": __version__},
        "implementation": {"description": "Scores QuestionnaireResponses, and stores nothing"},
        "fhirVersion": "4.0.1",
        "format": ["json"],
        "rest": [{"mode": "server", "resource": resources}],
    }


def _outcome(severity: str, code: str, texts: Sequence[str]) -> Json:
    return {
        "resourceType": "OperationOutcome",
        "issue": [{"severity": severity, "code": code, "diagnostics": text} for text in texts],
    }


def _unwrap(body: bytes) -> Json:
    try:
        resource: Any = orjson.loads(body.removeprefix(b"\xef\xbb\xbf"))
        if resource["resourceType"] == "Parameters":
            (resource,) = (
                each["resource"] for each in resource["parameter"] if each["name"] == "questionnaire-response"
            )
        if resource["resourceType"] == "QuestionnaireResponse":
            return dict(resource)
    except (ValueError, LookupError, TypeError):
        pass
    raise HTTPException(400, "Send a QuestionnaireResponse as JSON, bare or in Parameters as questionnaire-response.")
