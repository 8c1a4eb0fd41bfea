"""Our extensions at the root of a Questionnaire that change no score: warnings and measurements."""

from collections.abc import Mapping

from promsync.errors import InputError
from promsync.instruments import extensions as ext
from promsync.instruments.extensions import Json
from promsync.instruments.plan import Caution, Clause, Item, Measurement


def read_cautions(questionnaire: Json, items: Mapping[str, Item]) -> tuple[Caution, ...]:
    cautions = []
    for warning in ext.find(questionnaire, ext.WARNING):
        clauses = tuple(_clause(part, items) for part in warning.get("extension", ()) if part["url"] != "text")
        text = ext.first(warning, "text")
        if not clauses or not isinstance(text, str):
            raise InputError("a warning needs a text and at least one of: below, answered, gap")
        cautions.append(Caution(text, clauses))
    return tuple(cautions)


def read_measurements(questionnaire: Json, items: Mapping[str, Item]) -> tuple[Measurement, ...]:
    measurements = []
    for part in ext.find(questionnaire, ext.MEASUREMENT):
        name, code, kind = ext.first(part, "name"), ext.first(part, "code"), ext.first(part, "kind", "value")
        if not isinstance(name, str) or not isinstance(code, dict) or kind not in ("value", "panel", "bmi"):
            raise InputError("a measurement needs a name, a code, and the kind value, panel or bmi")
        slots = _slots(part, "item", items)
        if any(items[link_id].unit is None for link_id in ext.values(part, "item")):
            raise InputError(f"every item of the measurement {name} needs a questionnaire-unit")
        date_slot = next(iter(_slots(part, "date", items)), None)
        measurements.append(Measurement(name, code, ext.first(part, "category", "exam"), kind, slots, date_slot))
    return tuple(measurements)


def _clause(part: Json, items: Mapping[str, Item]) -> Clause:
    slots = _slots(part, "item", items)
    low, high = {
        "below": (0, ext.first(part, "value")),
        "answered": (ext.first(part, "atLeast", 0), ext.first(part, "atMost", len(slots))),
        "gap": (ext.first(part, "length"), 0),
    }.get(part["url"], (None, None))
    if not slots or not isinstance(low, int | float) or not isinstance(high, int | float):
        raise InputError(f"the warning clause {part['url']} is unknown, or lacks its items or its number")
    return Clause(part["url"], slots, low, high)


def _slots(part: Json, url: str, items: Mapping[str, Item]) -> tuple[int, ...]:
    names = [str(name) for name in ext.values(part, url)]
    if unknown := [name for name in names if name not in items]:
        raise InputError(f"a warning or measurement names the unknown item {', '.join(unknown)}")
    return tuple(items[name].slot for name in names)
