"""The resources that stand for one scored response. Plain dicts, since fhir.resources is too slow to build them."""

from dataclasses import dataclass
from typing import Literal

from promsync.errors import InvalidResponseError
from promsync.fhir import codes
from promsync.fhir.elements import Form, Part, make_part, versioned_title
from promsync.fhir.identity import IDENTIFIER_SYSTEM, PROVENANCE, RESPONSE, id_prefix, resource_id
from promsync.fhir.measurements import measured
from promsync.instruments.compiler import slug
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Plan
from promsync.scoring.tree import response_items
from promsync.scoring.values import NO_DATE, Result
from promsync.version import __version__

Layout = Literal["panel", "components"]
_STATUSES = {"completed": "final", "amended": "amended", "in-progress": "preliminary"}
_MAX_OUTLINES = 1000
_SURVEY = codes.category("survey")


@dataclass(frozen=True)
class ResourceOptions:
    layout: Layout = "panel"
    measurements: bool = False
    provenance: bool = False
    validate: bool = False
    copy_response: bool = True
    """Write the response too, when there is none to cite."""


def measurement_part(name: str) -> str:
    return f"measurement-{slug(name)}"


class ResourceBuilder:
    def __init__(self, options: ResourceOptions, tag: Json | None = None) -> None:
        self._options, self._tag = options, tag
        self._forms: dict[Plan, Form] = {}
        self._checked: set[tuple[str, ...]] = set()
        self._outlines: set[tuple[object, ...]] = set()

    def build(self, result: Result, key: str, links: Json) -> list[Json]:
        """The panel comes first."""
        form = self._forms.get(result.plan) or self._forms.setdefault(result.plan, Form(result.plan))
        response, prefix = result.response, id_prefix(key)
        cited = "derivedFrom" in links or not self._options.copy_response
        others = [] if cited else [_questionnaire_response(result, key, links)]
        if others:
            links = {**links, "derivedFrom": [{"reference": f"QuestionnaireResponse/{others[0]['id']}"}]}
        status = _STATUSES[response.status]
        shared = {**links, "effectiveDateTime": response.date} if response.date else dict(links)
        notes = result.warnings if response.date or NO_DATE in result.warnings else [*result.warnings, NO_DATE]
        if notes:
            shared["note"] = [{"text": note} for note in notes]

        def observation(part: Part, own: Json, context: Json = shared) -> Json:
            return {
                "resourceType": "Observation",
                "id": prefix + part.id_end,
                "identifier": [{"system": IDENTIFIER_SYSTEM, "value": key + part.suffix}],
                "status": status,
                "category": _SURVEY,
                "code": part.code,
                "method": part.method,
                **context,
                **own,
            }

        if self._options.layout == "components":
            members, panel = [], observation(form.single, form.as_components(result))
        else:
            members = [observation(part, own) for part, own in form.as_members(result)]
            panel = observation(form.panel, {"hasMember": [{"reference": "Observation/" + m["id"]} for m in members]})
        if self._tag:
            panel["meta"] = {"tag": [self._tag]}
        if self._options.measurements:
            others += [
                observation(make_part(measurement_part(m.name), {}, ""), own, links) for m, own in measured(result)
            ]
        resources = [panel, *members, *others]
        # Most responses give the same shapes as one before them.
        outline = (result.plan, *shared, *[type(score.value) for score in result.scores.values()])
        if self._options.validate or self._options.measurements or outline not in self._outlines:
            self._validate(resources)
            if len(self._outlines) < _MAX_OUTLINES:
                self._outlines.add(outline)
        return resources

    def _validate(self, resources: list[Json]) -> None:
        for resource in resources:
            shape = (resource["id"][-12:], *resource)
            if self._options.validate or (shape not in self._checked and resource["resourceType"] == "Observation"):
                validate(resource)
                self._checked.add(shape)


def validate(resource: Json) -> None:
    from fhir.resources.R4B import get_fhir_model_class
    from pydantic import ValidationError

    try:
        get_fhir_model_class(resource["resourceType"]).model_validate(resource)
    except ValidationError as error:
        path = ".".join(map(str, error.errors()[0]["loc"]))
        raise InvalidResponseError(
            f"it would give an invalid {resource['resourceType']}.{path}; correct that element"
        ) from None


def provenance(result: Result, key: str, resources: list[Json], source_id: str, recorded: str) -> Json:
    plan, identifier = result.plan, f"{key}-{PROVENANCE}"
    instrument = {"identifier": {"system": "urn:ietf:rfc:3986", "value": plan.url}} if plan.url else {}
    return {
        "resourceType": "Provenance",
        "id": resource_id(identifier),
        "meta": {"tag": [{"system": IDENTIFIER_SYSTEM, "code": identifier}]},
        "target": [{"reference": f"Observation/{r['id']}"} for r in resources if r["resourceType"] == "Observation"],
        "recorded": recorded,
        "agent": [{"who": {"type": "Device", "display": f"promsync {__version__}"}}],
        "entity": [
            {"role": "source", "what": {**resources[0]["derivedFrom"][0], "display": f"Response from {source_id}"}},
            {"role": "derivation", "what": {**instrument, "display": versioned_title(plan)}},
        ],
    }


def retracted(resource: Json) -> Json:
    """Voided, and without its values: it may stand on the wrong patient's chart. The server's history keeps them."""
    dropped = ("component", "interpretation", "note", "item", "text", "dataAbsentReason")
    kept = {key: value for key, value in resource.items() if key not in dropped and not key.startswith("value")}
    if resource["resourceType"] == "Observation" and "hasMember" not in kept:
        kept["dataAbsentReason"] = codes.absent_reason("unknown", "withdrawn")
    return {**kept, "status": "entered-in-error"}


def _questionnaire_response(result: Result, key: str, links: Json) -> Json:
    response, plan, identifier = result.response, result.plan, f"{key}-{RESPONSE}"
    resource: Json = {
        "resourceType": "QuestionnaireResponse",
        "id": resource_id(identifier),
        "identifier": {"system": IDENTIFIER_SYSTEM, "value": identifier},
        "questionnaire": plan.canonical,
        "status": response.status,
        "subject": links.get("subject"),
        "encounter": links.get("encounter"),
        "authored": response.date,
        "source": next(iter(links.get("performer", ())), None),
        "item": response_items(plan.tree, response.answers),
    }
    return {name: value for name, value in resource.items() if value}
