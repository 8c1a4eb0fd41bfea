"""The resources that stand for one scored response. Plain dicts, since fhir.resources is too slow to build them."""

from dataclasses import dataclass
from typing import Literal

from promsync.errors import InvalidResponseError
from promsync.fhir import codes
from promsync.fhir.identity import IDENTIFIER_SYSTEM, PANEL, PROVENANCE, RESPONSE, id_prefix, resource_id, short_hash
from promsync.fhir.measurements import measured
from promsync.instruments.compiler import slug
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Answer, Item, Listing, Plan, Rule
from promsync.scoring.explain import describe
from promsync.scoring.tree import response_items
from promsync.scoring.values import NO_DATE, Result, Score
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


@dataclass(frozen=True, slots=True)
class _Part:
    """What never changes about one Observation of an instrument."""

    suffix: str
    id_end: str
    code: Json
    method: Json


def measurement_part(name: str) -> str:
    return f"measurement-{slug(name)}"


class ResourceBuilder:
    def __init__(self, options: ResourceOptions, tag: Json | None = None) -> None:
        self._options, self._tag = options, tag
        self._forms: dict[Plan, _Form] = {}
        self._checked: set[tuple[str, ...]] = set()
        self._outlines: set[tuple[object, ...]] = set()

    def build(self, result: Result, key: str, links: Json) -> list[Json]:
        """The panel comes first."""
        form = self._forms.get(result.plan) or self._forms.setdefault(result.plan, _Form(result.plan))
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

        def observation(part: _Part, own: Json, context: Json = shared) -> Json:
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
            others += [observation(_part(measurement_part(m.name), {}, ""), own, links) for m, own in measured(result)]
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
            {"role": "derivation", "what": {**instrument, "display": _title(plan)}},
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


def _title(plan: Plan) -> str:
    return f"{plan.title}, version {plan.version}" if plan.version else plan.title


def _part(name: str, code: Json, method: str) -> _Part:
    return _Part(f"-{name}", short_hash(name), code, {"text": method})


def _value(value: float | str | bool | None, answer: Answer, unit: Json) -> Json:
    if isinstance(value, float):
        return {"valueQuantity": {"value": value, **unit}}
    if isinstance(value, bool):
        return {"valueBoolean": value}
    coding = answer.element.get("valueCoding")
    return {"valueCodeableConcept": {"coding": [coding], "text": value}} if coding else {"valueString": value}


class _Form:
    """An instrument's Observations, worked out once."""

    def __init__(self, plan: Plan) -> None:
        title = _title(plan)
        remarks = dict.fromkeys(remark for rule in plan.rules for remark in rule.remarks)
        remarks |= dict.fromkeys(remark for listing in plan.listings for remark in listing.remarks)
        rules = [f"{rule.name}: {describe(rule)}." for rule in plan.rules]
        self.panel = _part(PANEL, codes.panel_concept(plan), " ".join([f"{title}.", *remarks]))
        self.single = _part(PANEL, codes.panel_concept(plan), " ".join([f"{title}.", *rules, *remarks]))
        self._plan = plan
        self._codes = {item.slot: codes.item_concept(plan, item) for item in plan.by_link_id.values()}
        self._units = {item.slot: _unit(item) for item in plan.by_link_id.values()}
        self._wholes: list[tuple[Rule, _Part, list[Rule]]] = []
        for rule in (rule for rule in plan.rules if not rule.component_of):
            riders = [other for other in plan.rules if other.component_of == rule.name]
            notes = dict.fromkeys(remark for each in (rule, *riders) for remark in each.remarks)
            method = " ".join([f"{title}: {describe(rule)}.", *notes])
            self._wholes.append((rule, _part(f"score-{slug(rule.name)}", self._codes[rule.item.slot], method), riders))
        self._listings = [
            (
                each,
                _part(
                    f"score-{slug(each.name)}",
                    codes.concept(plan, each.name, each.text),
                    " ".join([f"{title}: each item stands alone, with no total.", *each.remarks]),
                ),
            )
            for each in plan.listings
        ]

    def as_members(self, result: Result) -> list[tuple[_Part, Json]]:
        members = []
        for rule, part, riders in self._wholes:
            own = self._score(rule.item, result.scores[rule.name])
            if riders:
                own["component"] = [self._component(rider, result) for rider in riders]
            members.append((part, own))
        for listing, part in self._listings:
            components = self._listed(listing, result)
            asked = not result.response.uncollected.issuperset(listing.slots)
            reason = codes.absent_reason(*(("unknown", "none answered") if asked else ("not-asked", "not collected")))
            members.append((part, {"component": components} if components else {"dataAbsentReason": reason}))
        return members

    def as_components(self, result: Result) -> Json:
        components = [self._component(rule, result) for rule in self._plan.rules]
        components += [component for listing in self._plan.listings for component in self._listed(listing, result)]
        totals = [self._score(rule.item, result.scores[rule.name]) for rule in self._plan.rules if rule.name == "total"]
        return {**(totals[0] if totals else {}), "component": components}

    def _score(self, item: Item, score: Score) -> Json:
        if score.value is None:
            return {"dataAbsentReason": codes.absent_reason(score.absent_code, score.reason)}
        own = _value(score.value, score.answer, self._units[item.slot])
        if score.band:
            own["interpretation"] = [{"text": score.band}]
        return own

    def _component(self, rule: Rule, result: Result) -> Json:
        return {"code": self._codes[rule.item.slot], **self._score(rule.item, result.scores[rule.name])}

    def _listed(self, listing: Listing, result: Result) -> list[Json]:
        components = []
        for link_id, answer in result.listed(listing).items():
            slot = self._plan.by_link_id[link_id].slot
            value = answer.display if answer.weight is None else float(answer.weight)
            components.append({"code": self._codes[slot], **_value(value, answer, self._units[slot])})
        return components


def _unit(item: Item) -> Json:
    unit = item.unit or {}
    if unit.get("system") == codes.UCUM and unit.get("code") not in (None, "{score}"):
        return {"unit": unit.get("display", unit["code"]), "system": codes.UCUM, "code": unit["code"]}
    if unit.get("display") not in (None, "{score}", "score"):
        return {"unit": unit["display"]}
    return {"unit": "{score}", "system": codes.UCUM, "code": "{score}"}
