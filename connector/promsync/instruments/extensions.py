"""The FHIR extensions that we read and write."""

from collections.abc import Iterator
from typing import Any

Json = dict[str, Any]

BASE = "https://promsync.example/fhir"
_CORE = "http://hl7.org/fhir/StructureDefinition/"
_SDC = "http://hl7.org/fhir/uv/sdc/StructureDefinition/sdc-questionnaire-"

ORDINAL = _CORE + "ordinalValue"
WEIGHTS = (ORDINAL, _CORE + "itemWeight", _CORE + "questionnaire-ordinalValue")
VARIABLE = _CORE + "variable"
UNIT = _CORE + "questionnaire-unit"
MINIMUM = _CORE + "minValue"
MAXIMUM = _CORE + "maxValue"
CQF_CALCULATED = _CORE + "cqf-calculatedValue"
CALCULATED = _SDC + "calculatedExpression"
ENABLE_EXPRESSION = _SDC + "enableWhenExpression"

# Ours keep these URLs under any canonical base, so that a Questionnaire can move between sites.
SCALE = BASE + "/StructureDefinition/scale"
WARNING = BASE + "/StructureDefinition/warning"
MEASUREMENT = BASE + "/StructureDefinition/measurement"
OPTIONAL = BASE + "/StructureDefinition/optional"

NOT_APPLICABLE = "NA"


def find(element: Json, url: str) -> list[Json]:
    return [extension for extension in element.get("extension", ()) if extension.get("url") == url]


def value_of(element: Json) -> Any:
    """The `value[x]` of an extension, option or answer."""
    return next((value for key, value in element.items() if key.startswith("value")), None)


def values(element: Json, url: str) -> list[Any]:
    return [value_of(extension) for extension in find(element, url)]


def first(element: Json, url: str, default: Any = None) -> Any:
    return next(iter(values(element, url)), default)


def remove(element: Json, url: str) -> None:
    kept = [extension for extension in element.pop("extension", ()) if extension.get("url") != url]
    if kept:
        element["extension"] = kept


def replace(element: Json, url: str, extension: Json) -> None:
    remove(element, url)
    element.setdefault("extension", []).append({"url": url, **extension})


def walk(parent: Json) -> Iterator[Json]:
    """Every item below a Questionnaire or an item, in document order."""
    for item in parent.get("item", ()):
        yield item
        yield from walk(item)


def labels_of(item: Json) -> Json:
    """What a form filler copies from an item into the response."""
    return {key: item[key] for key in ("linkId", "text", "definition") if key in item}
