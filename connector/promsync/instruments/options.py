"""An item's answer options and their weights, wherever a Questionnaire keeps them."""

from collections.abc import Iterable, Iterator

from promsync.instruments import extensions as ext
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Answer

YES = Answer("1", 1, "Yes", {"valueBoolean": True})
NO = Answer("0", 0, "No", {"valueBoolean": False})
_WEIGHT_PROPERTIES = ("itemWeight", "ordinalValue")


def plain(number: float) -> float:
    """3.0 as 3, so that it prints and compares as people write it."""
    return int(number) if number == int(number) and abs(number) < 1e15 else number


def stated_weight(element: Json) -> float | None:
    """The weight on an option, answer or concept, or on its value."""
    inner = [value for key, value in element.items() if key == "valueCoding" or key.startswith("_value")]
    found = [weight for holder in (element, *inner) for url in ext.WEIGHTS for weight in ext.values(holder, url)]
    found += [ext.value_of(p) for p in element.get("property", ()) if p.get("code") in _WEIGHT_PROPERTIES]
    return plain(float(found[0])) if found else None


def code_system_weight(coding: Json, contained: Iterable[Json]) -> float | None:
    for system in _code_systems(coding.get("system"), contained):
        for concept in _nested(system, "concept"):
            if concept.get("code") == coding.get("code"):
                return stated_weight(concept)
    return None


def option_from(element: Json, weight: float | None) -> Answer:
    key, value = next((key, value) for key, value in element.items() if key.startswith("value"))
    if isinstance(value, dict):
        value = {part: value[part] for part in ("system", "code", "display", "reference") if part in value}
        code = value.get("code") or value.get("reference") or value.get("display", "")
        return Answer(code, weight, value.get("display", code), {key: value})
    return Answer(str(value), weight, str(value), {key: value})


def read_options(item: Json, contained: list[Json]) -> tuple[Answer, ...]:
    if item["type"] == "boolean":
        return (NO, YES)
    elements = item.get("answerOption") or _value_set_options(item.get("answerValueSet"), contained)
    options = []
    for element in elements:
        weight = stated_weight(element)
        if weight is None and "valueCoding" in element:
            weight = code_system_weight(element["valueCoding"], contained)
        options.append(option_from(element, weight))
    return tuple(options)


def _value_set_options(reference: str | None, contained: list[Json]) -> list[Json]:
    """A contained value set as answer options; none when it cannot be listed without a terminology server."""
    for resource in contained:
        names = (f"#{resource.get('id')}", resource.get("url"))
        if reference and resource["resourceType"] == "ValueSet" and reference.split("|")[0] in names:
            composed = _composed(resource.get("compose", {}), contained)
            expanded = [c for c in _nested(resource.get("expansion", {}), "contains") if "code" in c]
            by_code = {(concept.get("system"), concept["code"]): concept for concept in composed}
            return [_as_option(c, by_code.get((c.get("system"), c["code"]), {})) for c in expanded or composed]
    return []


def _composed(compose: Json, contained: list[Json]) -> list[Json]:
    excluded = {(part.get("system"), c["code"]) for part in compose.get("exclude", ()) for c in part.get("concept", ())}
    concepts = []
    for part in compose.get("include", ()):
        system = part.get("system")
        listed = part.get("concept") or [c for s in _code_systems(system, contained) for c in _nested(s, "concept")]
        if not listed or "filter" in part or "valueSet" in part:
            return []
        concepts += [{**c, "system": system} for c in listed if (system, c["code"]) not in excluded]
    return concepts


def _as_option(concept: Json, definition: Json) -> Json:
    option: Json = {"valueCoding": {key: concept[key] for key in ("system", "code", "display") if concept.get(key)}}
    weights = [weight for weight in map(stated_weight, (concept, definition)) if weight is not None]
    if weights:
        option["extension"] = [{"url": ext.ORDINAL, "valueDecimal": weights[0]}]
    return option


def _code_systems(url: str | None, contained: Iterable[Json]) -> list[Json]:
    return [r for r in contained if r.get("resourceType") == "CodeSystem" and url and r.get("url") == url]


def _nested(parent: Json, key: str) -> Iterator[Json]:
    for child in parent.get(key, ()):
        yield child
        yield from _nested(child, key)
